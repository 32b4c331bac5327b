package cli

import (
	"cmp"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/kballard/go-shellquote"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/testbed"
)

func allCommands(cmd *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{cmd}
	for _, subcommand := range cmd.Commands() {
		all = append(all, allCommands(subcommand)...)
	}
	return all
}

func TestHelpFitsATerminal(t *testing.T) {
	for _, cmd := range allCommands(Commands()) {
		code, help := runMain(append([]string{"help"}, strings.Fields(cmd.CommandPath())[1:]...)...)
		if code != exitOK || !strings.HasPrefix(help, cmp.Or(cmd.Long, cmd.Short)[:10]) {
			t.Errorf("help for %s exits %d:\n%s", cmd.CommandPath(), code, help)
		}
		for line := range strings.SplitSeq(help, "\n") {
			if len(line) > 80 {
				t.Errorf("%s has a line of %d columns:\n%s", cmd.CommandPath(), len(line), line)
			}
		}
	}
}

func TestEveryCommandHasExamplesThatParse(t *testing.T) {
	for _, cmd := range allCommands(Commands()) {
		if cmd.Runnable() && !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for line := range strings.Lines(strings.ReplaceAll(cmd.Example, "\\\n", "")) {
			if err := parseExample(line); err != nil {
				t.Errorf("%s: %v", strings.TrimSpace(line), err)
			}
		}
	}
}

func parseExample(line string) error {
	words, err := shellquote.Split(line)
	start := slices.Index(words, "rcm")
	if err != nil || start < 0 {
		return err
	}
	words = words[start+1:]
	if end := slices.IndexFunc(words, func(word string) bool { return slices.Contains([]string{"|", "||", "&&", ">", "<", "#"}, word) }); end >= 0 {
		words = words[:end]
	}
	cmd, words, err := Commands().Find(words)
	if err != nil {
		return err
	}
	if err := cmd.ParseFlags(words); err != nil {
		return err
	}
	return cmd.ValidateArgs(cmd.Flags().Args())
}

func TestNoFlagHidesAGlobalOne(t *testing.T) {
	root := Commands()
	for _, cmd := range allCommands(root)[1:] {
		cmd.LocalFlags().VisitAll(func(own *pflag.Flag) {
			if usage.FindFlag(root, "--"+own.Name) != nil || usage.FindFlag(root, "-"+own.Shorthand) != nil {
				t.Errorf("--%s of %s clashes with a global flag", own.Name, cmd.CommandPath())
			}
		})
	}
}

func TestTheCommandReferenceIsCurrent(t *testing.T) {
	const path = "../../docs/commands.md"
	var want strings.Builder
	want.WriteString("# Command reference\n\n<!-- Generated from the commands' help by 'make docs'. -->\n")
	for _, cmd := range allCommands(Commands()) {
		var help strings.Builder
		help.WriteString(strings.TrimSpace(cmp.Or(cmd.Long, cmd.Short)) + "\n\n")
		title := "rcm help " + cmd.Name()
		if cmd.Runnable() {
			title = cmd.CommandPath()
			usage.WriteOwn(&help, cmd)
		}
		fmt.Fprintf(&want, "\n## %s\n\n```text\n%s\n```\n", title, strings.TrimSpace(help.String()))
	}
	if *testbed.Update {
		if err := os.WriteFile(path, []byte(want.String()), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); err != nil || string(got) != want.String() {
		t.Errorf("%s is stale; run 'make docs' (%v)", path, err)
	}
}

func TestVersionComesFromTheReleaseOrTheBuild(t *testing.T) {
	const commit = "0123456789abcdef0123456789abcdef01234567"
	fromGit := []debug.BuildSetting{{Key: "vcs.revision", Value: commit}}
	for _, c := range []struct {
		release, module string
		settings        []debug.BuildSetting
		version, commit string
	}{
		{"1.2.0", "v1.1.0+dirty", fromGit, "1.2.0", commit},
		{"", "v1.1.0", fromGit, "1.1.0", commit},
		{"", "v0.0.0-20260102030405-0123456789ab", nil, "0.0.0-20260102030405-0123456789ab", commit[:12]},
		{"", "(devel)", nil, "devel", ""},
		{"", "", nil, "devel", ""},
	} {
		got := versionOf(c.release, &debug.BuildInfo{Main: debug.Module{Version: c.module}, Settings: c.settings})
		if got.Version != c.version || got.Commit != c.commit {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
	for _, args := range [][]string{{"version"}, {"--version"}, {"--cluster", "info", "-v"}} {
		if code, output := runMain(args...); code != exitOK || output != ownVersion().String()+"\n" {
			t.Errorf("%q exits %d: %s", args, code, output)
		}
	}
}
