package connect

import (
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/support/advice"
)

// Complete returns an advised command that reaches the deployment of a login as this run has. It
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

// flagsBeyond returns the flags that make a profile's login this one. A password, and a command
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
	if toggle("--tls", l.TLS, saved.TLS); l.TLS {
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
	var entries []string
	for _, pair := range pairs {
		entries = append(entries, pair.Key+"="+pair.Value)
	}
	return strings.Join(entries, ",")
}
