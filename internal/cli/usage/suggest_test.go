package usage_test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli"
	"github.com/rcm-cli/rcm/internal/cli/usage"
)

func TestAMistypedLineIsRefusedWithItsCause(t *testing.T) {
	for line, want := range map[string]string{ //nolint:gosec // the password is made up
		"chekc a:1":                                          "did you mean check?",
		"craete a:1 --replicas 1":                            "did you mean create?",
		"--yes addnode a:1 --replica":                        "did you mean add-node?",
		"sandbox dwon":                                       "did you mean down?",
		"--cluster delnode a:1 1234":                         "did you mean del-node?",
		"--cluster failovr a:1":                              "see 'rcm --cluster help'",
		"status a:1":                                         "did you mean check or info?",
		"nodes a:1":                                          "did you mean info?",
		"remove-node a:1 b:1":                                "did you mean del-node?",
		"help chekc":                                         "did you mean check?",
		"help config sett":                                   "did you mean get or set?",
		"status --help":                                      "did you mean check or info?",
		"check a:1 --stirct":                                 "did you mean --strict?",
		"check a:1 --password=SECRET":                        "did you mean --pass?",
		"check -h a -p 1":                                    "give it as ADDR",
		"check a:1 -zSECRET":                                 "unknown flag -z",
		"check a:1 ---pass=SECRET":                           "malformed",
		"check a:1 --askpass=SECRET":                         "takes no value",
		"check -t redis://:SECRET@a:1":                       "--connect-timeout looks like an address",
		"redis://:SECRET@a:1 check":                          "looks like an address",
		"rebalance a:1 -atomic never":                        "did you mean --atomic?",
		"rebalance a:1 --rescue-dir --dry-run":               "lacks its value",
		"rebalance a:1 -a --dry-run":                         "lacks its value",
		"reshard a:1 --to b:1 --slot-range 1 --slot-range=2": "given twice",
		"reshard a:1 --to b:1 --slot-range 0-4,095":          "commas separate slots",
		"reshard a:1 --to b:1 --slot-range 9-1":              "ends before it starts",
		"import a:1 --from b:1 --match=":                     "is empty",
		"password retire a:1 --for=":                         "is empty",
		"frobnicate a:1 --unknown-flag":                      `unknown command "frobnicate"; see 'rcm --help'`,
	} {
		if code, output := runMain(strings.Fields(line)...); code == 0 || strings.Contains(output, "SECRET") || !strings.Contains(output, want) {
			t.Errorf("%s exits %d: %s", line, code, output)
		}
	}
}

func TestOtherNamesLeadToRealOnes(t *testing.T) {
	commands, flags := map[string]bool{}, map[string]bool{}
	for _, cmd := range allCommands(cli.Commands()) {
		commands[usage.CommandName(cmd)] = true
		cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) { flags[flag.Name] = true })
	}
	for name := range usage.OtherNames {
		if !commands[name] {
			t.Errorf("there is no command %s", name)
		}
	}
	names := slices.AppendSeq(slices.Clone(usage.Selectors), maps.Keys(usage.OtherFlagNames))
	for _, pair := range usage.Exclusive {
		names = append(names, pair[:]...)
	}
	for _, name := range names {
		if !flags[name] {
			t.Errorf("there is no flag --%s", name)
		}
	}
}
