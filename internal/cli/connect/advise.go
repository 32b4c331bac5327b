package connect

import (
	"context"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/kballard/go-shellquote"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Complete gives an advised command what it needs to connect as this run did with the login. It
// names the profile, if there is one, and adds a flag for each setting that the profile lacks.
func (f *Flags) Complete(login *Login, command advice.Command) advice.Command {
	saved := login.target.Saved
	switch {
	case saved.Name == "" || command.Cluster == "" || command.Name == "create": // the profile's nodes are not meant
		saved = Saved{}
	case command.Cluster == saved.Addresses[0].String():
		command.Cluster = "@" + saved.Name
	default: // advice may name a node on purpose, so that node stays the first address
		command.Cluster += ",@" + saved.Name
	}
	flags := login.flagsBeyond(saved.Profile)
	if !maps.Equal(login.addressMap, saved.addressMap) {
		flags = append(flags, "--address-map", joinPairs(login.addressMap.pairs()))
	}
	if f.flags.Changed("connect-timeout") {
		flags = append(flags, "--connect-timeout", f.timeout.String())
	}
	if f.IPv6 != saved.IPv6 {
		flags = append(flags, map[bool]string{false: "-4", true: "-6"}[f.IPv6])
	}
	command.Args = slices.Concat(command.Args, flags)
	return command
}

// flagsBeyond returns the flags for what this login has and a profile lacks. A password, and a command
// that may hold a token, are never shown: --askpass stands for them.
func (l *Login) flagsBeyond(saved profile.Profile) (flags []string) {
	text := func(flag, value, inProfile string) {
		if value != inProfile && value != "" {
			flags = append(flags, flag, value)
		}
	}
	toggle := func(flag string, value, inProfile bool) {
		if value != inProfile {
			flags = append(flags, flag+map[bool]string{false: "=false"}[value])
		}
	}
	text("--user", l.User, saved.User)
	switch {
	case l.passwordProfile != "" && saved.Name != "":
	case l.PasswordFile != "" && !l.AskPassword:
		flags = append(flags, "--password-file", l.PasswordFile)
	case l.AskPassword || l.password+l.PasswordCommand+l.target.Password != "":
		flags = append(flags, "--askpass")
	}
	toggle("--tls", l.TLS, saved.TLS)
	if l.TLS {
		text("--sni", l.ServerName, saved.ServerName)
		text("--cacert", l.CAFile, saved.CAFile)
		text("--cacertdir", l.CADir, saved.CADir)
		text("--cert", l.CertFile, saved.CertFile)
		text("--key", l.KeyFile, saved.KeyFile)
		toggle("--tls-chain-only", l.ChainOnly, saved.ChainOnly)
		toggle("--insecure", l.Insecure, saved.Insecure)
	}
	return flags
}

// RedisCLI returns the start of a redis-cli command that logs in the same way. It has no password.
func (l *Login) RedisCLI(hasPassword bool) []string {
	shared := Login{Profile: l.Profile}
	shared.PasswordFile, shared.PasswordCommand, shared.AskPassword, shared.ChainOnly = "", "", hasPassword, false
	return append([]string{"redis-cli"}, shared.flagsBeyond(profile.Profile{})...)
}

func joinPairs(pairs []profile.Pair) string {
	return strings.Join(list.Map(pairs, func(pair profile.Pair) string { return pair.Key + "=" + pair.Value }), ",")
}

// Describe returns the command line as a profile. It reads its files, to show mistakes now, but runs no command.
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
	l.Address = strings.Join(list.Map(target.Addresses, cluster.Address.String), ",")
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

// anchorCommand makes the program's path absolute, because a profile's command runs in its file's directory.
// Any other relative path is refused, since only the program knows what it means.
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
