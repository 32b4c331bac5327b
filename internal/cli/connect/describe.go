package connect

import (
	"context"
	"os"
	"path/filepath"
	"strings"

	"github.com/kballard/go-shellquote"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/cli/usage"
)

// Describe returns the command line as a profile. It reads the files that it names, so that a
// mistake shows now, and runs no command.
func (f *Flags) Describe(ctx context.Context, name string, target Endpoints, zones zones, weights weights) (_ profile.Profile, err error) {
	l := &f.Login
	if l.password+target.Password != "" {
		return l.Profile, usage.Wrap(errPasswordInProfile)
	}
	if l.PasswordCommand, err = anchorCommand(strings.TrimSpace(l.PasswordCommand)); err != nil {
		return l.Profile, err
	}
	if err := f.combine(l, target); err != nil {
		return l.Profile, err
	}
	if l.AskPassword && l.PasswordFile != "" {
		return l.Profile, usage.Errorf("--askpass and --password-file exclude each other")
	}
	l.Name, l.User, l.IPv6, l.ConnectTimeout = name, strings.TrimSpace(l.User), f.IPv6, target.Saved.ConnectTimeout
	l.AddressMap, l.Zones, l.Weights = l.addressMap.pairs(), zones.pairs(), weights.pairs()
	for _, address := range target.Addresses {
		l.Address = strings.TrimPrefix(l.Address+","+address.String(), ",")
	}
	if f.flags.Changed("connect-timeout") {
		l.ConnectTimeout = f.timeout.String()
	}
	if err := l.Anchor("."); err != nil {
		return l.Profile, usage.Wrap(err)
	}
	return l.Profile, l.checkFiles(ctx)
}

func (l *Login) checkFiles(ctx context.Context) error {
	for _, path := range []string{l.PasswordFile, l.CAFile, l.CertFile, l.KeyFile} {
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
			return usage.Errorf("%s is not a regular file, so a later run could not read it; for a password, use --password-command", path)
		}
	}
	if l.PasswordFile != "" {
		if _, err := ReadPasswordFile(ctx, l.nameOf("password-file"), l.PasswordFile); err != nil {
			return err
		}
	}
	_, err := l.tlsConfig(ctx)
	return err
}

// anchorCommand makes a relative path to the program absolute, because a profile's command
// runs in the directory of its file. Any other word that is such a path is refused: only
// the program knows what it means.
func anchorCommand(line string) (string, error) {
	words, _ := shellquote.Split(strings.NewReplacer("<", " ", ";", " ", "|", " ", "&", " ", "(", " ", ")", " ").Replace(line)) // the shell reports a mistake
	for i, word := range words {
		if info, err := os.Stat(word); err != nil || filepath.IsAbs(word) || !info.Mode().IsRegular() || i == 0 && filepath.Base(word) == word {
			continue
		}
		path, err := filepath.Abs(word)
		rest, plain := strings.CutPrefix(line, word)
		if err != nil || i > 0 || !plain {
			return "", usage.Errorf("--password-command names the file %s, which a run from another directory would not find; write %s", word, path)
		}
		line = shellquote.Join(path) + rest
	}
	return line, nil
}
