package settings_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestParseKeepsAValueAndNeverQuotesIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.SampledFrom([]string{"save", "HZ", "port", "requirepass", "primaryauth", "", "a b", "max*"}).Draw(t, "name")
		value := "hunter2" + rapid.String().Draw(t, "value")
		pairs, err := settings.Parse([]string{name + "=" + value})
		if valid := name == "save" || name == "HZ"; valid != (err == nil) ||
			valid && pairs[0] != (settings.Pair{Name: strings.ToLower(name), Value: value}) || !valid && strings.Contains(err.Error(), "hunter2") {
			t.Fatalf("got %q, %v", pairs, err)
		}
	})
	if _, err := settings.Parse([]string{"slave-priority=1", "replica-priority=2"}); err == nil {
		t.Error("two names of one setting were accepted")
	}
}

func TestAPlanChangesEachNodeOnceAndMastersLast(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		replicas := rapid.IntRange(0, 2).Draw(t, "replicas")
		s := testbed.NewSketch(rapid.IntRange(1, 4).Draw(t, "masters"), replicas).Snapshot()
		var old []settings.Reading
		lacking := 0
		for _, node := range s.Nodes {
			name := rapid.SampledFrom([]string{"replica-priority", "slave-priority", "replica-priority", "slave-priority", "other"}).Draw(t, "name")
			if name == "other" {
				lacking++
			}
			old = append(old, settings.Reading{Node: node, Values: cluster.Info{name: rapid.SampledFrom([]string{"1", "2"}).Draw(t, "value")}})
		}
		plan, err := settings.NewPlan([]settings.Pair{{Name: "replica-priority", Value: "2"}}, old)
		if unknown := errors.Is(err, settings.ErrUnknown); (err != nil) != (lacking > 0) || unknown != (lacking == len(old)) {
			t.Fatalf("%d of %d nodes lack the setting, got %v", lacking, len(old), err)
		}
		if err != nil {
			return
		}
		var order []*cluster.Node
		for _, reading := range slices.Concat(plan.Waves...) {
			order = append(order, reading.Node)
		}
		masters := order[slices.IndexFunc(order, (*cluster.Node).IsMaster):]
		if len(plan.Waves[0]) != 1 || len(order) != len(s.Nodes) || slices.ContainsFunc(masters, (*cluster.Node).IsReplica) ||
			slices.ContainsFunc(s.Nodes, func(n *cluster.Node) bool { return !slices.Contains(order, n) }) {
			t.Fatalf("got the order %v", order)
		}
	})
}

func TestConcealMasksWhatAServerQuotes(t *testing.T) {
	err := settings.Conceal(&cluster.CommandError{Err: cluster.Refusal("ERR Invalid argument 'hunter2'")}, "", "hunter2")
	if err.Error() != "ERR Invalid argument '***'" || !cluster.Refused(err) {
		t.Errorf("got %v", err)
	}
}
