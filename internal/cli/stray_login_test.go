package cli

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/transfer"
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
	rapid.Check(t, func(t *rapid.T) {
		for _, login := range rapid.SliceOfN(anyLogin(), 10, 10).Draw(t, "logins") {
			target, err := parseEndpoints(login)
			from, fromErr := (&importFlags{from: login}).parseSource(newTestApp(""), &transfer.Options{})
			_, addressErr := cluster.ParseAddress(login)
			_, nodeErr := (&cluster.Snapshot{}).Find(login)
			if shown := fmt.Sprint(target.addresses, target.profile, err, from.name, from.master, from.addresses, fromErr, addressErr, nodeErr); strings.Contains(shown, "zz") {
				t.Fatalf("%q: %s", login, shown)
			}
		}
	})
}

// linesWith puts a value in each argument and flag that is not meant for a login or for any text.
func linesWith(cmd *cobra.Command, value string) (lines [][]string) {
	path, names := strings.Fields(cmd.CommandPath())[1:], strings.Fields(cmd.Use)[1:]
	for i, name := range names {
		if isStrayLogin(strings.Trim(name, "[]."), value) {
			lines = append(lines, slices.Concat(path, slices.Repeat([]string{"x"}, i), []string{value}))
		}
	}
	if cmd.HasSubCommands() {
		lines = append(lines, append(slices.Clip(path), value))
	}
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if kind, _ := pflag.UnquoteUsage(flag); isStrayLogin(kind, value) {
			if lines = append(lines, append(slices.Clip(path), "--"+flag.Name+"="+value)); flag.NoOptDefVal == "" {
				lines = append(lines, append(slices.Clip(path), "--"+flag.Name, value))
			}
		}
	})
	return lines
}

func TestAMisplacedLoginIsRefusedUnquoted(t *testing.T) {
	commands := allCommands(Commands())
	rapid.Check(t, func(t *rapid.T) {
		login := anyLogin().Draw(t, "login")
		if !holdsLogin(login) {
			t.Fatalf("%q passes for harmless", login)
		}
		lines := [][]string{{"--cluster", login}, {"check", "-t" + login}, {"--cluster", "del-node", "x", login}, {"help", login}}
		for _, line := range append(lines, linesWith(rapid.SampledFrom(commands).Draw(t, "command"), login)...) {
			if code, output := runMain(append(line, "--json", "--trace")...); code == exitOK || strings.Contains(output, "zz") {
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
		if err := refuseStrayLogins(Commands(), strings.Fields(line)); err != nil {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestTheSourceOfAnImportIsReadAsMeant(t *testing.T) {
	for from, want := range map[string]string{ //nolint:gosec // the passwords are made up
		"a:1/":                              "[a:1]",
		"localhost":                         "[localhost:6379]",
		":7001":                             "[127.0.0.1:7001]",
		"redis://a:1?db=2":                  "[a:1] db 2",
		"redis://a:1/2/":                    "[a:1] db 2",
		"a:1,defaultDatabase=2":             "[a:1] db 2",
		"redis-sentinel://a,b:2/cache?db=2": "[a:26379 b:2] cache db 2",
		"redis-sentinel://:pw@:1/cache/2":   "[127.0.0.1:1] cache db 2",
		"redis-sentinel://a/cache?x=1":      "query may only have",
		"dump.rdb":                          "file",
		"backups/monday":                    "file",
		"dump.rbd":                          `there is no file "dump.rbd"`,
		"a:1/2":                             "is not an address",
	} {
		var options transfer.Options
		origin, err := (&importFlags{from: from}).parseSource(newTestApp(""), &options)
		got := strings.TrimSpace(fmt.Sprint(origin.addresses, " ", origin.master))
		if options.Database != nil {
			got += fmt.Sprint(" db ", *options.Database)
		}
		if origin.file {
			got = "file"
		}
		if got != want && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("%s: got %s, %v; want %s", from, got, err, want)
		}
	}
}
