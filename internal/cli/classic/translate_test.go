package classic_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/cli"
	"github.com/rcm-cli/rcm/internal/cli/classic"
	"github.com/rcm-cli/rcm/internal/cli/usage"
)

func newTranslator(env ...string) classic.Translator {
	getenv := func(name string) string {
		if len(env) > 0 && strings.HasPrefix(env[0], name+"=") {
			return env[0][len(name)+1:]
		}
		return ""
	}
	return classic.Translator{Root: cli.Commands(), Getenv: getenv, ReadStdin: func(int64) ([]byte, error) { return []byte("<stdin>"), nil }}
}

func isUsage(err error) bool {
	_, ok := errors.AsType[usage.Error](err)
	return ok
}

func TestClassicLinesBecomePlainOnes(t *testing.T) {
	for _, c := range []struct{ line, want, env string }{
		{line: "--cluster create a:1 b:2 c:3 --cluster-replicas 1 --cluster-yes", want: "create --replicas=1 --yes -- a:1 b:2 c:3"},
		{line: "--cluster-replicas 1 -a pw --cluster create a:1", want: "create --replicas=1 --pass=pw -- a:1"},
		{line: "--cluster create --cluster-replicas 010 a:1 b:2", want: "create --replicas=10 -- a:1 b:2"},
		{line: "--cluster create a:1", env: "REDISCLI_CLUSTER_YES=1", want: "create --yes -- a:1"},
		{line: "--cluster create a:1", env: "VALKEYCLI_CLUSTER_YES=1", want: "create --yes -- a:1"},
		{line: "--cluster create a:1", env: "REDISCLI_CLUSTER_YES=yes", want: "create -- a:1"},
		{line: "--cluster check ::1 7000", want: "check -- ::1:7000"},
		{line: "--cluster check a:1@10001 --cluster-search-multiple-owners", want: "check --search-multiple-owners -- a:1@10001"},
		{line: "--cluster info a:1 --cluster-replicas 1 --cluster-weight a=1 b=2", want: "info -- a:1"},
		{line: "--cluster fix a 1 --cluster-yes --cluster-fix-with-unreachable-primaries", env: "REDISCLI_CLUSTER_YES=1", want: "fix --fix-with-unreachable-masters -- a:1"},
		{
			line: "--cluster reshard a:1 --cluster-from x,y --cluster-to z --cluster-slots 1365.33 --cluster-timeout 9 --cluster-pipeline 5 --cluster-replace",
			want: "reshard --from=x,y --to=z --slots=1365 --timeout=9 --pipeline=5 --replace -- a:1",
		},
		{line: "--cluster rebalance --cluster-weight x=1 y=0.5 a:1 --cluster-use-empty-primaries", want: "rebalance --weight=x=1 --weight=y=0.5 --use-empty-masters -- a:1"},
		{line: "--cluster-weight x=1 y=2 --cluster rebalance a:1", want: "rebalance --weight=x=1 --weight=y=2 -- a:1"},
		{line: "--cluster rebalance a:1 --cluster-threshold 0.5 --cluster-simulate --cluster-use-atomic-slot-migration", want: "rebalance --threshold=0.5 --simulate --atomic=auto -- a:1"},
		{line: "--cluster add-node n:1 a:1 --cluster-slave --cluster-master-id x", want: "add-node --replica --master-id=x -- n:1 a:1"},
		{line: "--cluster add-node n:1 a:1 --cluster-primary-id x --cluster-replica", want: "add-node --master-id=x --replica -- n:1 a:1"},
		{line: "--cluster add-node n:1 a:1 --cluster-master-id x", want: "add-node -- n:1 a:1"},
		{line: "--cluster del-node a:1 1234", want: "del-node -- a:1 1234"},
		{line: "--cluster call a:1 get k --cluster-only-primaries", want: "call --only-masters -- a:1 get k"},
		{line: "-x --cluster call a:1 script load", want: "call -- a:1 script load <stdin>"},
		{line: "-X tag --cluster call a:1 eval tag 0", want: "call -- a:1 eval <stdin> 0"},
		{line: "--cluster set-timeout a:1 5000", want: "set-timeout -- a:1 5000"},
		{line: "--cluster import a:1 --cluster-from s:1 --cluster-from-user u --cluster-from-pass -p", want: "import --from=s:1 --from-user=u --from-pass=-p --move -- a:1"},
		{line: "--cluster import a:1 --cluster-from s:1 --cluster-copy --cluster-from-askpass", want: "import --from=s:1 --copy --from-askpass -- a:1"},
		{line: "--cluster backup a:1 dir", want: "backup -- a:1 dir"},
		{line: "-h x -p 1 -n 2 -c -3 --no-auth-warning --cluster info a:1 -t 0", want: "info -- a:1"},
		{line: "-a --cluster --cluster info a:1 -t 1.5 -4 --verbose", want: "info --pass=--cluster --connect-timeout=1.5 -4 --verbose -- a:1"},
		{line: "-u rediss://me:p%40ss@elsewhere:1/0 --cluster info a:1", want: "info --user=me --pass=p@ss --tls -- a:1"}, //nolint:gosec // made up
		{line: "--tls --cacert ca --cluster info a:1 --address-map=x=y --json", want: "info --tls --cacert=ca --address-map=x=y --json -- a:1"},
		{line: "--cluster help", want: "help redis-cli"},
		{line: "--cluster check -h", want: "help redis-cli"},
	} {
		got, parsed, err := newTranslator(c.env).Translate(strings.Fields(c.line))
		if err != nil || parsed == nil || strings.Join(got, " ") != c.want {
			t.Errorf("%s\n got %+v, %v\nwant %s", c.line, got, err, c.want)
		}
	}
}

func TestOnlyTheFirstRunOfWordsIsArguments(t *testing.T) {
	got, parsed, err := newTranslator().Translate(strings.Fields("--cluster create a:1 b:2 --cluster-yes yes -c c:3 d:4"))
	if err != nil || parsed.Ignored() != 3 || strings.Join(got, " ") != "create --yes -- a:1 b:2" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestClassicMistakesAreNamed(t *testing.T) {
	for line, want := range map[string]string{ //nolint:gosec // the passwords are made up
		"--cluster":                                   "needs a subcommand",
		"--cluster chek a:1":                          `Unknown --cluster subcommand "chek"`,
		"--cluster check a:1 --cluster-nonsense":      `"--cluster-nonsense"`,
		"--cluster check a:1 --passwd=secret":         `"--passwd"`,
		"--cluster create a:1 --cluster-replicas":     "--cluster-replicas needs a value",
		"--cluster check a:1 -a":                      "-a needs a value",
		"--tls --tls-ciphers AES --cluster check a:1": "--tls-ciphers cannot be honoured",
		"--cluster check a:1 --tls-ciphersuites AES":  "--tls-ciphersuites cannot be honoured",
		"-u secret@a:1 --cluster check a:1":           "-u needs a redis://",
		"-x -X tag --cluster call a:1 tag":            "exclude each other",
		"-X tag --cluster call a:1 ping":              `the tag "tag"`,
	} {
		got, parsed, err := newTranslator().Translate(strings.Fields(line))
		if parsed == nil || !isUsage(err) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %+v, %v; want a usage error with %s", line, got, err, want)
		}
	}
}

func TestPlainLinesTakeTheClusterFlags(t *testing.T) {
	for line, want := range map[string]string{
		"create a:1 --cluster-replicas 1 b:2 --cluster-yes": "create a:1 --replicas=1 b:2 --yes",
		"rebalance --cluster-weight x=1 y=2 a:1":            "rebalance --weight=x=1 --weight=y=2 a:1",
		"add-node n:1 a:1 --cluster-primary-id=x":           "add-node n:1 a:1 --master-id=x",
		"info a:1 -a --cluster-yes":                         "info a:1 -a --cluster-yes",
		"call a:1 -- echo --cluster-yes":                    "call a:1 -- echo --cluster-yes",
		"call a:1 echo --cluster":                           "call a:1 echo --cluster",
		"":                                                  "",
	} {
		got, parsed, err := newTranslator().Translate(strings.Fields(line))
		if err != nil || parsed != nil || strings.Join(got, " ") != want {
			t.Errorf("%s\n got %+v, %v\nwant %s", line, got, err, want)
		}
	}
}

func TestOptionsMayStandOnEitherSideOfTheSubcommand(t *testing.T) {
	translator := newTranslator()
	rapid.Check(t, func(t *rapid.T) {
		command := rapid.SampledFrom(classic.Subcommands()).Draw(t, "command")
		options := rapid.SliceOf(rapid.Custom(func(t *rapid.T) []string {
			flag := rapid.SampledFrom(classic.Flags()).Draw(t, "flag")
			words := []string{flag.Name}
			if flag.TakesValue {
				words = append(words, rapid.SampledFrom([]string{"1", "x=1", "", "--cluster", "-x"}).Draw(t, "value"))
			}
			return words
		})).Draw(t, "options")
		first := rapid.IntRange(0, len(options)).Draw(t, "before the subcommand")
		second := rapid.IntRange(first, len(options)).Draw(t, "before the arguments")
		subcommand, arguments := []string{"--cluster", command}, []string{"a:1", "b:2"}

		want, _, err := translator.Translate(slices.Concat(subcommand, arguments, slices.Concat(options...)))
		if err != nil || !slices.Equal(want[len(want)-2:], arguments) {
			t.Fatalf("got %+v, %v", want, err)
		}
		got, _, err := translator.Translate(slices.Concat(
			slices.Concat(options[:first]...), subcommand, slices.Concat(options[first:second]...), arguments, slices.Concat(options[second:]...)))
		if diff := cmp.Diff(want, got); err != nil || diff != "" {
			t.Fatalf("%v\n%s", err, diff)
		}
	})
}

func TestAnyWordsTranslateOrAreAUsageError(t *testing.T) {
	translator := newTranslator()
	words := rapid.OneOf(rapid.String(), rapid.SampledFrom(strings.Fields(
		"--cluster --cluster --cluster call check a:1 1 - -- -x -X -u -a -h -t --cluster-weight --cluster-slots --tls x=1")))
	rapid.Check(t, func(t *rapid.T) {
		args := rapid.SliceOf(words).Draw(t, "args")
		given := slices.Clone(args)
		got, parsed, err := translator.Translate(args)
		hasClassicWord := slices.ContainsFunc(args, func(word string) bool { return strings.HasPrefix(word, "--cluster") })
		switch {
		case err != nil && !isUsage(err):
			t.Fatalf("%v is no usage error", err)
		case !slices.Equal(args, given):
			t.Fatalf("the input became %q", args)
		case !hasClassicWord && (parsed != nil || !slices.Equal(got, args)):
			t.Fatalf("a plain line became %+v", got)
		}
	})
}
