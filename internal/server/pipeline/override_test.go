package pipeline

import (
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestASettingIsRestoredOrNamedAfterAConnectionBreaks(t *testing.T) {
	t.Parallel()
	const setting = "min-replicas-to-write"
	for name, test := range map[string]struct{ cutAt, wantValue, wantAdvice string }{
		"during the commands": {cutAt: "FLUSHALL", wantValue: "2"},
		"at every restore":    {cutAt: "CONFIG SET " + setting + " 2", wantValue: "0", wantAdvice: "CONFIG SET " + setting + " 2"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testbed.Start(t, testbed.Spec{Standalone: true, Config: []string{setting + " 2"}})
			proxy := testbed.NewProxy(t, server.Address)
			proxy.SetJudge(func(command []string) testbed.Verdict {
				if strings.Join(command, " ") == test.cutAt {
					return testbed.CutBefore
				}
				return testbed.Pass
			})
			client := cluster.NewClient(cluster.Options{})
			t.Cleanup(client.Close)
			conn, err := NewOverride(t.Context(), client.Dial(proxy.Address), map[string]string{setting: "0"})
			testbed.Must(t, err)

			if err = conn.Pipeline(t.Context(), cluster.Command{"FLUSHALL"}).Err(); !cluster.Transient(err) {
				t.Fatalf("want a broken connection, got %v", err)
			}
			if _, advice, _ := strings.Cut(err.Error(), "run there: "); advice != test.wantAdvice {
				t.Errorf("want the advice %q, got %v", test.wantAdvice, err)
			}
			if got := server.ConfigGet(t.Context(), setting).Val()[setting]; got != test.wantValue {
				t.Errorf("%s is %q, want %q", setting, got, test.wantValue)
			}
		})
	}
}
