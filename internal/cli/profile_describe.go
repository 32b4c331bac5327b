package cli

import (
	"cmp"
	"context"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/kballard/go-shellquote"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// describeProfile returns the command line as a profile without a name. It reads the files
// that it names, so that a mistake shows now, and runs no command.
func (a *app) describeProfile(ctx context.Context, addr string, o profileAddOptions) (p profile.Profile, err error) {
	f, login := &a.connection, &a.connection.login
	target, base, err := f.target(a, addr)
	if err != nil {
		return p, err
	}
	if login.password+target.password != "" {
		return p, usageError{errPasswordInProfile}
	}
	if login.passwordCommand, err = anchorCommand(strings.TrimSpace(login.passwordCommand)); err != nil {
		return p, err
	}
	login.inherit(base, target)
	if err := login.requireOneSource(); err != nil {
		return p, err
	}
	if login.askPassword && login.passwordFile != "" {
		return p, usagef("--askpass and --password-file exclude each other")
	}
	tls := login.tls
	p = profile.Profile{
		User: strings.TrimSpace(cmp.Or(login.user, target.user)), PasswordFile: login.passwordFile, PasswordCommand: login.passwordCommand, AskPassword: login.askPassword,
		TLS: tls.enabled || target.tls, ChainOnly: tls.chainOnly, Insecure: tls.insecure,
		CAFile: tls.caFile, CADir: tls.caDir, CertFile: tls.certFile, KeyFile: tls.keyFile,
		ConnectTimeout: base.ConnectTimeout, IPv6: f.ipv6, Zones: o.zones.pairs(), Weights: o.weights.pairs(),
	}
	if p.TLS {
		p.ServerName = cmp.Or(tls.serverName, target.serverName)
	}
	for _, address := range target.addresses {
		p.Address = strings.TrimPrefix(p.Address+","+address.String(), ",")
	}
	if f.flags.Changed("connect-timeout") {
		p.ConnectTimeout = f.timeout.String()
	}
	mapped, err := f.addressMapWith(base)
	if err != nil {
		return p, err
	}
	for _, announced := range slices.SortedFunc(maps.Keys(mapped), cluster.Address.Compare) {
		p.AddressMap = append(p.AddressMap, profile.Pair{Key: addressOrHost(announced), Value: addressOrHost(mapped[announced])})
	}
	if err := p.Anchor("."); err != nil {
		return p, usageError{err}
	}
	return p, login.checkFiles(ctx, p, target)
}

// checkFiles reads the files at the absolute paths that a profile has for them.
func (f *loginFlags) checkFiles(ctx context.Context, p profile.Profile, target endpoints) error {
	f.passwordFile, f.tls.caFile, f.tls.caDir, f.tls.certFile, f.tls.keyFile = p.PasswordFile, p.CAFile, p.CADir, p.CertFile, p.KeyFile
	for _, path := range []string{p.PasswordFile, p.CAFile, p.CertFile, p.KeyFile} {
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
			return usagef("%s is not a regular file, so a later run could not read it; for a password, use --password-command", path)
		}
	}
	if f.passwordFile != "" {
		if _, err := readPasswordFile(ctx, f.nameOf("password-file"), f.passwordFile); err != nil {
			return err
		}
	}
	_, err := f.tls.config(ctx, target, false)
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
			return "", usagef("--password-command names the file %s, which a run from another directory would not find; write %s", word, path)
		}
		line = shellquote.Join(path) + rest
	}
	return line, nil
}

// pairs leaves out the entries from a profile that a flag overrides.
func (f *zoneFlag) pairs() (pairs []profile.Pair) {
	for _, e := range *f {
		overrides := func(flag zoneEntry) bool {
			return flag.unmatched == nil && flag.where == cluster.Address{Host: e.where.Host}
		}
		if e.unmatched == nil || !slices.ContainsFunc(*f, overrides) {
			pairs = addPair(pairs, addressOrHost(e.where), e.zone)
		}
	}
	return pairs
}

func (f *weightFlag) pairs() (pairs []profile.Pair) {
	for _, w := range *f {
		pairs = addPair(pairs, w.node, strconv.FormatFloat(w.amount, 'g', -1, 64))
	}
	return pairs
}

// addPair keeps the first value of a key, which is the flag's.
func addPair(pairs []profile.Pair, key, value string) []profile.Pair {
	if slices.ContainsFunc(pairs, func(pair profile.Pair) bool { return pair.Key == key }) {
		return pairs
	}
	return append(pairs, profile.Pair{Key: key, Value: value})
}
