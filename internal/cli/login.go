package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/support/textfile"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const maxPasswordFile = 64 << 10

// loginFlags are the credentials and TLS settings for one deployment: the
// cluster or, with a prefix such as "from-", another one.
type loginFlags struct {
	flags           *pflag.FlagSet
	prefix          string
	user, password  string
	passwordFile    string
	passwordCommand string
	askPassword     bool
	tls             tlsFlags

	// The profile that says where the password comes from, if one does, and the directory of its file.
	profile, commandDir string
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
	f.flags = flags
	flags.StringVar(&f.user, prefix+"user", "", "ACL user `NAME`")
	flags.StringVarP(&f.password, prefix+"pass", shorthand, "", "`PASSWORD`; others can see it in the process list")
	flags.StringVar(&f.passwordFile, prefix+"password-file", "", "read the password from `FILE`")
	flags.StringVar(&f.passwordCommand, prefix+"password-command", "", "take the password from a shell `COMMAND`")
	flags.BoolVar(&f.askPassword, prefix+"askpass", false, "ask for the password")
	f.tls.register(flags, prefix)
}

// inherit takes from a profile what neither the flags nor the URLs say.
func (f *loginFlags) inherit(saved savedProfile, target endpoints) {
	given := func(name string) bool { return f.flags.Changed(f.prefix + name) }
	if !given("user") && target.user == "" {
		f.user = saved.User
	}
	if f.password+f.passwordFile+f.passwordCommand+target.password == "" && !f.askPassword {
		f.passwordFile, f.passwordCommand, f.askPassword = saved.PasswordFile, saved.PasswordCommand, saved.AskPassword && !given("askpass")
		if f.passwordFile+f.passwordCommand != "" || f.askPassword {
			f.profile, f.commandDir = saved.Name, saved.Dir()
		}
	}
	f.tls.inherit(saved, given)
}

// options combines the flags with what the URLs say. Flags win.
func (f *loginFlags) options(ctx context.Context, a *app, target endpoints) (options cluster.Options, err error) {
	if err := f.requireOneSource(); err != nil {
		return options, err
	}
	if options.TLS, err = f.tls.config(ctx, target, a.policy.lenientTLS); err != nil {
		return options, err
	}
	options.User = cmp.Or(f.user, target.user)
	if f.passwordCommand == "" {
		options.Password, err = f.resolvePassword(ctx, a, target)
		return options, err
	}
	source, user := newPasswordSource(ctx, f.nameOf("password-command"), f.passwordCommand, f.commandDir), options.User
	a.atExit(source.close)
	err = source.renew(ctx, time.Now())
	options.Password, options.Renew = source.current(), source.renew
	options.Credentials = func(context.Context) (string, string, error) { return user, source.current(), nil }
	return options, err
}

func (f *loginFlags) requireOneSource() error {
	switch {
	case f.flags.Changed(f.prefix+"password-command") && strings.TrimSpace(f.passwordCommand) == "":
		return usagef("--%spassword-command is empty", f.prefix)
	case f.passwordCommand != "" && (f.password+f.passwordFile != "" || f.askPassword):
		return usagef("--%[1]spassword-command and --%[1]spass, --%[1]spassword-file or --%[1]saskpass exclude each other", f.prefix)
	case f.passwordFile != "" && f.password != "" && !f.askPassword:
		return usagef("--%[1]spass and --%[1]spassword-file exclude each other", f.prefix)
	}
	return nil
}

// nameOf names a source of the password as the user has given it.
func (f *loginFlags) nameOf(flag string) string {
	if f.profile != "" {
		return "the " + flag + " of @" + f.profile
	}
	return "--" + f.prefix + flag
}

// hint says what to do about a refused login.
func (f *loginFlags) hint() string {
	switch {
	case f.passwordCommand != "":
		return "check the user, and what " + f.nameOf("password-command") + " prints"
	case f.profile != "" && f.passwordFile != "":
		return fmt.Sprintf("check the user of @%s, and the password in %s", f.profile, f.passwordFile)
	case f.profile != "":
		return fmt.Sprintf("check the user of @%s, and the password that was typed", f.profile)
	case f.prefix != "":
		return fmt.Sprintf("give its password with --%[1]spassword-file or --%[1]saskpass, and its user with --%[1]suser", f.prefix)
	}
	return "give the password with --password-file, --askpass or REDISCLI_AUTH, and the user with --user"
}

func (f *loginFlags) resolvePassword(ctx context.Context, a *app, target endpoints) (string, error) {
	switch {
	case f.askPassword && f.prefix == "":
		return a.console.ReadPassword(ctx, "Please input password: ")
	case f.askPassword:
		return a.console.ReadPassword(ctx, "Please input import source node password: ")
	case f.passwordFile != "":
		return readPasswordFile(ctx, f.nameOf("password-file"), f.passwordFile)
	case f.prefix != "": // the environment holds the cluster's password, which no other server may get
		return cmp.Or(f.password, target.password), nil
	}
	return cmp.Or(f.password, target.password, a.getenv("VALKEYCLI_AUTH"), a.getenv("REDISCLI_AUTH")), nil
}

// readPasswordFile names the flag in its errors.
func readPasswordFile(ctx context.Context, flag, path string) (string, error) {
	text, err := textfile.Read(ctx, path, maxPasswordFile)
	if err != nil {
		return "", usagef("%s: %w", flag, err)
	}
	password, ok := onlyLine(text)
	if !ok {
		return "", usagef("%s: %s must hold the password on its only line", flag, path)
	}
	return password, nil
}

func onlyLine(text []byte) (line string, ok bool) {
	line = strings.TrimRight(string(text), "\r\n")
	return line, line != "" && !strings.ContainsAny(line, "\r\n")
}
