package profile

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestMain(m *testing.M) { testbed.RunSeeded(m) }

func fixture(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile("../../../testdata/profiles-v1/profiles.yaml")
	testbed.Must(t, err)
	return string(text)
}

func TestVersion1OpensAsEditorsSaveIt(t *testing.T) {
	want := []Profile{
		{ //nolint:gosec // the command is no password
			Name: "prod", Address: "10.0.0.1:6379,10.0.0.2:6379", User: "ops", PasswordCommand: "vault kv get -field=password secret/redis",
			TLS: true, ChainOnly: true, ServerName: "redis.invalid", CAFile: "/etc/rcm/ca.pem", CADir: "/etc/rcm/authorities", CertFile: "client.pem", KeyFile: "~/client.key",
			ConnectTimeout: "2s", AddressMap: []Pair{{Key: "10.0.0.5", Value: "203.0.113.5"}},
			Zones: []Pair{{Key: "10.0.0.1", Value: "a"}, {Key: "[::1]:6379", Value: "b"}}, Weights: []Pair{{Key: "10.0.0.2:6379", Value: "2"}},
		},
		{Name: "staging", Address: "rediss://staging.invalid", PasswordFile: "/run/secrets/redis", Insecure: true, IPv6: true},
		{Name: "local", Address: ":7001", AskPassword: true},
	}
	text := fixture(t)
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	testbed.Must(t, err)
	for _, saved := range []string{text, "\ufeff" + text, wide, strings.ReplaceAll(text, "\n", "\r\n"), strings.ReplaceAll(text, "\n", "\r"), "# caf\xe9\n---\n" + text} {
		if file, err := parse("file", []byte(saved)); err != nil || !slices.EqualFunc(file.Profiles, want, Profile.Equal) {
			t.Errorf("%.20q: got %+v, %v", saved, file, err)
		}
	}
}

func TestWindows1252OpensBeforeAndAfterAnEdit(t *testing.T) {
	for _, mark := range []string{"", "\ufeff"} {
		file, err := parse("file", []byte(mark+"version: 1\nprofiles:\n  caf\xe9:\n    address: a:1\n    user: \x80uro\n"))
		testbed.Must(t, err)
		file, err = file.With(Profile{Name: "thé", Address: "b:2"})
		testbed.Must(t, err)
		file, err = parse("file", file.bytes())
		want := []Profile{{Name: "café", Address: "a:1", User: "€uro"}, {Name: "thé", Address: "b:2"}}
		if err != nil || !slices.EqualFunc(file.Profiles, want, Profile.Equal) {
			t.Errorf("got %+v, %v", file, err)
		}
	}
}

func TestUTF16NeedsAByteOrderMark(t *testing.T) {
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		wide, err := unicode.UTF16(order, unicode.IgnoreBOM).NewEncoder().Bytes([]byte(fixture(t)))
		testbed.Must(t, err)
		if _, err := parse("file", wide); err == nil || !strings.Contains(err.Error(), "UTF-16 without a byte order mark") {
			t.Errorf("got %v", err)
		}
	}
}

func TestMistakesAreRefusedWithTheirLineAndNoValue(t *testing.T) {
	const start = "version: 1\nprofiles:\n  prod:\n    address: a:1\n"
	for text, want := range map[string]string{ //nolint:gosec // the passwords are made up
		start + "    password: secret\n":                     "line 5: a profile never holds a password",
		start + "    secret: x\n":                            "line 5: unknown key",
		start + "    password:secret\n":                      "line 5: ",
		start + "    user: *secret\n":                        "line 5: ",
		start + "    tls: secret\n":                          "line 5: tls must be true or false",
		start + "    password-file:\n":                       "line 5: the value is missing",
		start + "    zones: [secret]\n":                      "line 5: expected indented lines",
		start + "  prod:\n":                                  "line 5: line 3 has the same key",
		start + "    askpass: yes\n    password-file: x\n":   "line 3: the profile may have only one",
		start + "---\nsecret: 1\n":                           "line 5: a second YAML document",
		start + "\tuser: secret\n":                           "indent with spaces",
		strings.Replace(start, ":\n", ":\u00a0\n", 1):        "line 2 has a non-breaking space",
		"profiles:\n":                                        `"version: 1" is missing`,
		"clusters: [secret]\nversion: 2\n":                   "line 2: the file has format version 2",
		"version: 1\nprofiles:\n  prod: redis://:secret@a\n": "line 3: expected a profile's name",
	} {
		if _, err := parse("file", []byte(text)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestEditsKeepCommentsAndOtherProfiles(t *testing.T) {
	starts := []string{
		fixture(t), strings.ReplaceAll(fixture(t), "  ", "    "), strings.ReplaceAll(fixture(t), "\n", "\r\n"), "", "# caf\xe9", "version: 1\n# later",
		"# empty\nprofiles: {}\nversion: 1\n", "version: 1\nprofiles: ~\n", `{"version": 1, "profiles": {"prod": {"address": "a:1"}}}`, "{version: 1}",
	}
	name := rapid.SampledFrom([]string{"prod", "staging", "local", "null", "1", "é"})
	value := rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{"~", "a: b # c", "a\n# b\nc", "*x", "!x", "<<", "[::1]:1", strings.Repeat("long ", 40)}))
	trimmed := rapid.Map(value, strings.TrimSpace).Filter(func(text string) bool { return text != "" && !strings.Contains(text, "\ufffd") })
	rapid.Check(t, func(t *rapid.T) {
		start := rapid.SampledFrom(starts).Draw(t, "file")
		file, err := parse("file", []byte(start))
		for step := 0; err == nil && step < 4; step++ {
			p := Profile{Name: name.Draw(t, "name"), Address: "a:1", PasswordCommand: trimmed.Draw(t, "command"), Zones: []Pair{{Key: "[::1]:1", Value: trimmed.Draw(t, "zone")}}}
			others := slices.DeleteFunc(slices.Clone(file.Profiles), func(other Profile) bool { return other.Name == p.Name })
			if rapid.Bool().Draw(t, "add") {
				file, err = file.With(p)
				others = append(others, p)
			} else {
				file, err = file.Without(p.Name)
			}
			if err == nil {
				file, err = parse("file", file.bytes())
			}
			if err != nil || len(file.Profiles) != len(others) || slices.ContainsFunc(others, func(p Profile) bool { return !slices.ContainsFunc(file.Profiles, p.Equal) }) {
				t.Fatalf("got %+v, %v", file, err)
			}
		}
		for _, comment := range regexp.MustCompile(`(?m)^ *#[^\r\n]*`).FindAllString(start, -1) {
			if err != nil || !strings.Contains(string(file.bytes()), comment) {
				t.Fatalf("%q is lost (%v):\n%s", comment, err, file.bytes())
			}
		}
	})
}

func TestAnEditChangesOnlyWhatItMust(t *testing.T) {
	text := strings.Replace(fixture(t), "      # It has twice the memory.\n", "", 1)
	file, err := parse("file", []byte(text))
	testbed.Must(t, err)
	prod := file.Profiles[0]
	prod.User = "admin"
	if file, err = file.With(prod); err != nil || string(file.bytes()) != strings.Replace(text, "user: ops", "user: admin", 1) {
		t.Errorf("got %v:\n%s", err, file.bytes())
	}

	file, err = parse("file", []byte("version: 1\nprofiles:\n  a: &same\n    address: a:1\n  b: *same\n"))
	testbed.Must(t, err)
	if _, err := file.Without("a"); err == nil {
		t.Error("a profile that another depends on was removed")
	}
}

func TestUpdatesAtOnceLoseNothingAndFollowALink(t *testing.T) {
	dir := t.TempDir()
	link, target := filepath.Join(dir, "link"), filepath.Join(dir, "new", "profiles.yaml")
	testbed.Must(t, os.Symlink("new/profiles.yaml", link))
	var updates errgroup.Group
	for i := range 8 {
		updates.Go(func() error {
			return Update(t.Context(), []string{link, target}[i%2], func(f *File) (*File, error) { return f.With(Profile{Name: fmt.Sprint("p", i), Address: "a:1"}) })
		})
	}
	testbed.Must(t, updates.Wait())
	if file, err := Read(target); err != nil || len(file.Profiles) != 8 {
		t.Fatalf("got %+v, %v", file, err)
	}
	for path, want := range map[string]os.FileMode{target: 0o600, filepath.Dir(target): os.ModeDir | 0o700} {
		if info, err := os.Lstat(path); err != nil || info.Mode() != want {
			t.Errorf("%s: got %v, %v", path, info, err)
		}
	}

	testbed.Must(t, os.Chmod(target, 0o620)) //nolint:gosec // that is what is to be refused
	if _, err := Read(link); err == nil || !strings.Contains(err.Error(), "chmod 600") {
		t.Errorf("a file that others can write: got %v", err)
	}
}
