package connect

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/support/shell"
	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestAFlagOverridesAProfileWhichOverridesTheEnvironment(t *testing.T) {
	file := fileWith(t, `version: 1
profiles:
  full:
    address: a:1
    user: saved
    password-file: secret
    tls: yes
    sni: saved
    connect-timeout: 9
    address-map: {"x:1": "y:1", z: w}
  command: {address: "a:1", password-command: cat secret}
  asks: {address: "a:1", askpass: true}
  bare: {address: "rediss://a:1"}
`)
	testbed.Must(t, os.WriteFile(filepath.Join(filepath.Dir(file), "secret"), []byte("filed\n"), 0o600))
	for line, want := range map[string]string{ //nolint:gosec // the passwords are made up
		"@full":                     "[a:1] saved:filed tls=saved 9s map[x:1:y:1 z:0:w:0]",
		"b:2,@full,a:1 --tls=false": "[b:2 a:1] saved:filed 9s map[x:1:y:1 z:0:w:0]",
		"@full --user me -a flag --sni own -t 1 --address-map x=v": "[a:1] me:flag tls=own 1s map[x:0:v:0 z:0:w:0]",
		"redis://me:pw@b:2,@asks":                                  "[b:2 a:1] me:pw 5s map[]",
		"redis://b:2,@asks":                                        "[b:2 a:1] :typed 5s map[]",
		"@command":                                                 "[a:1] :filed 5s map[]",
		"@command --askpass":                                       "[a:1] :typed 5s map[]",
		"@asks":                                                    "[a:1] :typed 5s map[]",
		"@asks -a flag":                                            "[a:1] :flag 5s map[]",
		"@bare":                                                    "[a:1] :stray tls= 5s map[]",
		"a:1":                                                      "[a:1] :stray 5s map[]",
	} {
		options, addresses, err := connect(t, line, "RCM_PROFILES="+file, "REDISCLI_AUTH=stray")
		got := fmt.Sprintf("%v %s:%s", addresses, options.User, options.Password)
		if options.TLS != nil {
			got += " tls=" + options.TLS.ServerName
		}
		if got += fmt.Sprint(" ", options.Timeout, " ", options.AddressMap); err != nil || got != want {
			t.Errorf("%s: got %s, %v; want %s", line, got, err, want)
		}
	}
}

func TestTheValuesOfVersion1AreStillValid(t *testing.T) {
	text, err := os.ReadFile("../../../testdata/profiles-v1/profiles.yaml")
	testbed.Must(t, err)
	file, err := profile.Read(fileWith(t, string(text)))
	testbed.Must(t, err)
	t.Setenv("HOME", "/home/me")
	for _, p := range file.Profiles {
		saved, err := ParseProfile(p)
		if err != nil || p.Name == "prod" && (saved.KeyFile != "/home/me/client.key" || saved.CertFile != filepath.Join(p.Dir(), "client.pem")) {
			t.Errorf("got %+v, %v", saved, err)
		}
	}
}

func TestRefusalsOfOnePasswordShareARunOfItsCommand(t *testing.T) {
	source := newPasswordSource(t.Context(), "it", "echo x >> runs; grep -c x runs", t.TempDir())
	defer source.close()
	for _, want := range []string{"1", "2"} {
		var nodes sync.WaitGroup
		taken := time.Now()
		for range 20 {
			nodes.Go(func() { _ = source.renew(t.Context(), taken) }) // the password shows a failure
		}
		nodes.Wait()
		if err := source.renew(t.Context(), taken); err != nil || source.current() != want {
			t.Fatalf("got %q, %v; want %s", source.current(), err, want)
		}
	}
}

func TestAPasswordCommandFailsWithItsCauseAndWithoutItsOutput(t *testing.T) {
	for line, want := range map[string]string{ //nolint:gosec // the passwords are made up
		"set -x; echo secret; echo sealed >&2; exit 3": "exit status 3",
		"echo sealed >&2; false secret":                "sealed",
		"true secret":                                  "printed no password",
		"echo secret; echo more":                       "several lines",
		"yes secret":                                   "more than 64 KiB",
	} {
		source := newPasswordSource(t.Context(), "it", line, "")
		if err := source.renew(t.Context(), time.Now()); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v, want %s", line, err, want)
		}
		source.close()
	}
	if _, _, err := shell.Output(t.Context(), "sleep 60; true", "", 20*time.Millisecond); err == nil || !strings.Contains(err.Error(), "did not end within") {
		t.Errorf("a command that hangs: got %v", err)
	}
}
