package usage_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/cli"
	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// anyLogin is an address with a password that is not encoded. "zz" is only in the password.
func anyLogin() *rapid.Generator[string] {
	return rapid.Custom(func(t *rapid.T) string {
		pieces := []string{"zz", "zz", "zz", ",", "@", ":", "/", "://", "?", "#", "%", " ", "1", "=", "&", `"`, `\`, "\n", "é", "[", ".", ".rdb"}
		password := strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), 1, 8).Draw(t, "password"), "")
		return fmt.Sprintf(rapid.SampledFrom([]string{
			"redis://%s@host:1", "redis://:%s@host", "rediss://me:%s@host:1/2", "me:%s@host:1", "a:1,redis://:%s@host:1", "reddis://:%s@host:1", "redis//me:%s@host:1",
			"redis-sentinel://:%s@host:1,other/cache", "redis-sentinel://:%s@host:1", "redis-sentinel://host:1/cache?password=%s", "redis://host:1?password=%s",
			"host:1,password=%s,ssl=False", "host:1, Password = %s", "host:99999,password=%s", "host:1;password=%s", "password=%s,host:1", "redis://host:1,password=%s",
		}).Draw(t, "form"), password)
	})
}

func TestNoPartOfAPasswordIsQuotedOrTakenForAnAddress(t *testing.T) {
	flags := connect.Flags{Getenv: func(string) string { return filepath.Join(t.TempDir(), "none") }}
	rapid.Check(t, func(t *rapid.T) {
		for _, login := range rapid.SliceOfN(anyLogin(), 10, 10).Draw(t, "logins") {
			target, err := connect.ParseEndpoints(login)
			from, fromErr := connect.ParseOrigin(login)
			_, _, profileErr := flags.Origin("--from", login, nil)
			_, addressErr := cluster.ParseAddress(login)
			_, nodeErr := (&cluster.Snapshot{}).Find(login)
			if shown := fmt.Sprint(target.Addresses, err, from.Name, from.Master, from.Addresses, fromErr, profileErr, addressErr, nodeErr); strings.Contains(shown, "zz") {
				t.Fatalf("%q: %s", login, shown)
			}
		}
	})
}

// linesWith puts a value in each argument and flag that is not meant for a login or for any text.
func linesWith(cmd *cobra.Command, value string) (lines [][]string) {
	path, names := strings.Fields(cmd.CommandPath())[1:], strings.Fields(cmd.Use)[1:]
	for i, name := range names {
		if usage.IsStrayLogin(strings.Trim(name, "[]."), value) {
			lines = append(lines, slices.Concat(path, slices.Repeat([]string{"x"}, i), []string{value}))
		}
	}
	if cmd.HasSubCommands() {
		lines = append(lines, append(slices.Clip(path), value))
	}
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if kind, _ := pflag.UnquoteUsage(flag); usage.IsStrayLogin(kind, value) {
			if lines = append(lines, append(slices.Clip(path), "--"+flag.Name+"="+value)); flag.NoOptDefVal == "" {
				lines = append(lines, append(slices.Clip(path), "--"+flag.Name, value))
			}
		}
	})
	return lines
}

func TestAMisplacedLoginIsRefusedUnquoted(t *testing.T) {
	commands := allCommands(cli.Commands())
	rapid.Check(t, func(t *rapid.T) {
		login := anyLogin().Draw(t, "login")
		if !usage.HoldsLogin(login) {
			t.Fatalf("%q passes for harmless", login)
		}
		lines := [][]string{{"--cluster", login}, {"check", "-t" + login}, {"--cluster", "del-node", "x", login}, {"help", login}}
		for _, line := range append(lines, linesWith(rapid.SampledFrom(commands).Draw(t, "command"), login)...) {
			if code, output := runMain(append(line, "--json", "--trace")...); code == 0 || strings.Contains(output, "zz") {
				t.Fatalf("%q exits %d: %s", line, code, output)
			}
		}
	})
}

func TestTextThatOnlyResemblesALoginPasses(t *testing.T) {
	for _, line := range []string{
		"del-node redis://:pw@a:1 b:2@10002", "check a:1 --zone a:1@10001=x,b:2@10002=y", "check a:1 -ap:w@d --user me:x@corp --cacert /home/me@corp/a:b",
		"call a:1 SET url redis://:pw@b:2", "locate a:1 user:me@corp", "chekc redis://:pw@a:1", "import a:1 --form redis://:pw@b:2",
	} {
		if err := usage.RefuseStrayLogins(cli.Commands(), strings.Fields(line)); err != nil {
			t.Errorf("%s: %v", line, err)
		}
	}
}
