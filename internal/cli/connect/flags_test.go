package connect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func environment(settings ...string) func(string) string {
	return func(name string) string {
		for _, setting := range settings {
			if value, ok := strings.CutPrefix(setting, name+"="); ok {
				return value
			}
		}
		return ""
	}
}

// parse reads an ADDR and flags as a command does. A question gets the answer "typed".
func parse(t *testing.T, line string, env ...string) (*Flags, cluster.Options, Endpoints, error) {
	t.Helper()
	f := &Flags{Getenv: environment(env...), ReadPassword: func(context.Context, string) (string, error) { return "typed", nil }}
	flags := pflag.NewFlagSet("test", pflag.ContinueOnError)
	f.Register(flags)
	t.Cleanup(f.Close)
	err := usage.Wrap(flags.Parse(strings.Fields(line)))
	target, badTarget := f.Target(flags.Args()...)
	if err := cmp.Or(err, badTarget); err != nil {
		return f, cluster.Options{}, target, err
	}
	options, err := f.Options(t.Context(), &f.Login, target)
	return f, options, target, err
}

func connect(t *testing.T, line string, env ...string) (cluster.Options, []cluster.Address, error) {
	t.Helper()
	_, options, target, err := parse(t, line, env...)
	return options, target.Addresses, err
}

func fileWith(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil { //nolint:gosec // the path is the test's own
		t.Fatal(err)
	}
	return path
}

func TestAddressesAndLogins(t *testing.T) {
	file := fileWith(t, "filed\n")
	for _, c := range []struct{ line, env, want string }{
		{"a:1,[::1]:2,::1:3@10003", "", "[a:1 [::1]:2 [::1]:3] : false"},
		{"redis://a", "", "[a:6379] : false"},
		{"rediss://me:p,w@[::1]:1/0,b:2", "", "[[::1]:1 b:2] me:p,w true"},
		{"rediss://pw@a:1,valkeys://:pw@b:2/?db=0", "", "[a:1 b:2] :pw true"},
		{"redis://me:pw@a:1/0,redis://b:2?protocol=3&socket_timeout=5", "", "[a:1 b:2] me:pw false"},
		{"redis://a:1,redis://me:pw@b:2,c:3@10003", "", "[a:1 b:2 c:3] me:pw false"},
		{"redis://me:pw,@a:1", "", "[a:1] me:pw, false"},
		{"localhost :7001 10.0.0.1 [::1] ::1 db.invalid a:1/ redis://:7002", "", "[localhost:6379 127.0.0.1:7001 10.0.0.1:6379 [::1]:6379 [::1]:6379 db.invalid:6379 a:1 127.0.0.1:7002] : false"},
		{"a:1,password=p@s://w=,ssl=False,abortConnect=False", "REDISCLI_AUTH=redis", "[a:1] :p@s://w= false"},
		{"a.invalid,b:2,User=me,SSL=true,Password=pw,", "", "[a.invalid:6380 b:2] me:pw true"},
		{"a:1", "REDISCLI_AUTH=redis", "[a:1] :redis false"},
		{"a:1", "REDISCLI_AUTH=redis VALKEYCLI_AUTH=valkey", "[a:1] :valkey false"},
		{"redis://me:url@a:1", "REDISCLI_AUTH=redis", "[a:1] me:url false"},
		{"redis://me:url@a:1 --user you -a flag", "", "[a:1] you:flag false"},
		{"redis://me:url@a:1 --password-file " + file, "", "[a:1] me:filed false"},
		{"a:1 -a flag --askpass --tls", "", "[a:1] :typed true"},
	} {
		options, addresses, err := connect(t, c.line, strings.Fields(c.env)...)
		if got := fmt.Sprintf("%v %s:%s %t", addresses, options.User, options.Password, options.TLS != nil); err != nil || got != c.want {
			t.Errorf("%s: got %s, %v; want %s", c.line, got, err, c.want)
		}
	}
}

func TestAnyEncodedPasswordSurvivesAURL(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		user, password := rapid.String().Draw(t, "user"), rapid.String().Draw(t, "password")
		link := url.URL{Scheme: "redis", User: url.UserPassword(user, password), Host: "b:2"}
		got, err := ParseEndpoints("a:1," + link.String() + ",c:3")
		if err != nil || got.User != user || got.Password != password || fmt.Sprint(got.Addresses) != "[a:1 b:2 c:3]" {
			t.Fatalf("%s: got %+v, %v", &link, got, err)
		}
	})
}

func TestPasswordFilesAsEditorsSaveThem(t *testing.T) {
	for _, text := range []string{
		" pé ", " pé \n", " pé \r\n", " pé \r", " pé \n\n", "\ufeff pé \r\n",
		"\xff\xfe \x00p\x00\xe9\x00 \x00\r\x00\n\x00", "\xfe\xff\x00 \x00p\x00\xe9\x00 ",
	} {
		if options, _, err := connect(t, "a:1 --password-file "+fileWith(t, text)); err != nil || options.Password != " pé " {
			t.Errorf("%q: got %q, %v", text, options.Password, err)
		}
	}
}

func TestConnectionMistakesAreUsageErrors(t *testing.T) {
	notPEM := fileWith(t, "secret\n")
	for line, want := range map[string]string{ //nolint:gosec // the passwords are made up
		"a":                                        `"a" is not an address`,
		"7001":                                     "write :7001",
		"3fa1c2d9":                                 "write host:port, or @NAME",
		"dump.rdb":                                 "is not an address",
		"10.0.0.1.7001":                            "is not an address",
		"a:1/2":                                    "is not an address",
		"10.0.0.1:1@10001,db.invalid":              "some have none",
		"redis://a:1/2":                            "names database 2",
		"redis://a:1?db=2":                         "names database 2",
		"redis://a:1/0?db=2":                       "for one database",
		"redis://a:1/secret":                       "path may only be",
		"redis://a:1?password=secret":              "query may only have",
		"redis://a:1,rediss://b:2":                 "addresses differ",
		"redis://:secret@a:1 redis://:other@b:2":   "addresses differ",
		"a:1,password=secret,ssl=maybe":            "unknown, repeated or malformed",
		"a:1,password=x,secret=1":                  "unknown, repeated or malformed",
		"a:1;password=secret":                      "malformed",
		"@one,@two":                                "two profiles",
		"a:1 --address-map 7001=7002":              "HOST:PORT=HOST:PORT",
		"a:1 --password-command x -a secret":       "exclude each other",
		"a:1 --password-command=":                  "is empty",
		"a:1,":                                     `"" is not an address`,
		"http://a:1":                               "write redis://",
		"redis://me:secret/1@a:1":                  "percent-encoded",
		"me:secret,x@a:1":                          "percent-encoded",
		"a:1 -4 -6":                                "exclude each other",
		"a:1 -t 0":                                 "positive duration",
		"a:1 --address-map a:1":                    "HOST:PORT=HOST:PORT",
		"a:1 --address-map a:1=b":                  "HOST:PORT=HOST:PORT",
		"a:1 --address-map a=b,a=c":                "twice",
		"a:1 --cacert ca.pem":                      "need --tls",
		"a:1 --tls --cacert " + notPEM:             "holds no PEM certificate",
		"a:1 --tls --cacertdir " + t.TempDir():     "holds no PEM certificate",
		"a:1 --tls --cert " + notPEM:               "--cert and --key",
		"a:1 --tls --key " + notPEM:                "--key needs --cert",
		"a:1 -a secret --password-file x":          "exclude each other",
		"a:1 --password-file missing":              "missing",
		"a:1 --password-file " + fileWith(t, "\n"): "on its only line",
		"a:1 --password-file " + fileWith(t, "me\nsecret\n"): "on its only line",
	} {
		if _, _, err := connect(t, line); !errors.As(err, new(usage.Error)) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v, want %s", line, err, want)
		}
	}
}
