package cli

import (
	"cmp"
	"context"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/textfile"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const maxPasswordFile = 64 << 10

// loginFlags are the credentials and TLS settings for one deployment: the
// cluster or, with a prefix such as "from-", another one.
type loginFlags struct {
	prefix         string
	user, password string
	passwordFile   string
	askPassword    bool
	tls            tlsFlags
}

func (f *loginFlags) register(flags *pflag.FlagSet, prefix string) {
	f.prefix = prefix
	if prefix == "" {
		f.define(flags, "a")
		return
	}
	inSection(flags, sectionSource, func(flags *pflag.FlagSet) { f.define(flags, "") })
}

func (f *loginFlags) define(flags *pflag.FlagSet, shorthand string) {
	prefix := f.prefix
	flags.StringVar(&f.user, prefix+"user", "", "ACL user `NAME`")
	flags.StringVarP(&f.password, prefix+"pass", shorthand, "", "`PASSWORD`; others can see it in the process list")
	flags.StringVar(&f.passwordFile, prefix+"password-file", "", "read the password from `FILE`")
	flags.BoolVar(&f.askPassword, prefix+"askpass", false, "ask for the password")
	f.tls.register(flags, prefix)
}

// options combines the flags with what the URLs say. Flags win.
func (f *loginFlags) options(ctx context.Context, a *app, target endpoints) (cluster.Options, error) {
	config, err := f.tls.config(ctx, target.tls, a.policy.lenientTLS)
	if err != nil {
		return cluster.Options{}, err
	}
	password, err := f.resolvePassword(ctx, a, target)
	return cluster.Options{User: cmp.Or(f.user, target.user), Password: password, TLS: config}, err
}

func (f *loginFlags) resolvePassword(ctx context.Context, a *app, target endpoints) (string, error) {
	switch {
	case f.askPassword && f.prefix == "":
		return a.console.ReadPassword(ctx, "Please input password: ")
	case f.askPassword:
		return a.console.ReadPassword(ctx, "Please input import source node password: ")
	case f.passwordFile != "" && f.password != "":
		return "", usagef("--%[1]spass and --%[1]spassword-file exclude each other", f.prefix)
	case f.passwordFile != "":
		return f.readPasswordFile(ctx)
	case f.prefix != "": // the environment holds the cluster's password, which no other server may get
		return cmp.Or(f.password, target.password), nil
	}
	return cmp.Or(f.password, target.password, a.getenv("VALKEYCLI_AUTH"), a.getenv("REDISCLI_AUTH")), nil
}

func (f *loginFlags) readPasswordFile(ctx context.Context) (string, error) {
	text, err := textfile.Read(ctx, f.passwordFile, maxPasswordFile)
	if err != nil {
		return "", usagef("--%spassword-file: %w", f.prefix, err)
	}
	password := strings.TrimRight(string(text), "\r\n")
	if password == "" || strings.ContainsAny(password, "\r\n") {
		return "", usagef("--%spassword-file: %s must hold the password on its only line", f.prefix, f.passwordFile)
	}
	return password, nil
}
