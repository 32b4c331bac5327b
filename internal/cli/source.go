package cli

import (
	"context"
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/server/sandbox"
	"github.com/rcm-cli/rcm/internal/transfer/backup"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/internal/transfer/source/twemproxy"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// sourceFlags say how to reach a deployment that is only read: the source of an import, or the sides of a diff.
type sourceFlags struct {
	proxy    source.Proxy
	login    connect.Login
	sentinel struct{ user, password, passwordFile string }
}

func (f *sourceFlags) registerSource(flags *pflag.FlagSet) {
	f.proxy.Arch = twemproxy.X86
	flags.StringVar(&f.proxy.Pool, "pool", "", "`NAME` of the pool, if the file has several")
	flags.Var(usage.Choice(&f.proxy.Arch, []string{"x86", "arm"}, twemproxy.X86, twemproxy.ARM), "pool-arch", "twemproxy's `CPU`: x86 or arm")
	usage.InSection(flags, usage.SectionSource, func(flags *pflag.FlagSet) {
		f.login.Register(flags, "from-")
		flags.StringVar(&f.sentinel.user, "sentinel-user", "", "the Sentinels' ACL user `NAME`")
		flags.StringVar(&f.sentinel.password, "sentinel-pass", "", "the Sentinels' `PASSWORD`, if not the master's")
		flags.StringVar(&f.sentinel.passwordFile, "sentinel-password-file", "", "read that password from `FILE`")
	})
}

// opening is a source that is to be opened.
type opening struct {
	name    string // in messages
	origin  connect.Origin
	login   *connect.Login
	server  string // that loads files
	timeout time.Duration
	noTouch bool
}

// sourceError is a failure to open a source.
type sourceError struct {
	error
	opening
}

func (e sourceError) Error() string { return "cannot read " + e.name + ": " + e.error.Error() }
func (e sourceError) Unwrap() error { return e.error }

func (a *app) openSource(ctx context.Context, f sourceFlags, o opening) (src *source.Source, err error) {
	if o.origin.File {
		src, err = a.openFile(ctx, o)
	} else {
		src, err = a.openLive(ctx, f, o)
	}
	if err != nil && !isUsage(err) {
		err = sourceError{err, o}
	}
	return src, err
}

func (a *app) openFile(ctx context.Context, o opening) (*source.Source, error) {
	binary, err := sandbox.FindServer(o.server)
	if err != nil {
		return nil, err
	}
	if backup.IsIn(o.origin.Name) {
		return source.OpenBackup(ctx, binary, o.origin.Name)
	}
	a.console.Notef("Loading %s into a temporary server.", o.origin.Name)
	return source.OpenFile(ctx, binary, o.origin.Name)
}

func (a *app) openLive(ctx context.Context, f sourceFlags, o opening) (*source.Source, error) {
	from := o.origin
	options, err := a.connection.Options(ctx, o.login, from.Endpoints)
	options.NoTouch = o.noTouch
	login := source.Login{Options: options, SentinelUser: f.sentinel.user, SentinelPassword: f.sentinel.password}
	if path := f.sentinel.passwordFile; err == nil && path != "" {
		login.SentinelPassword, err = connect.ReadPasswordFile(ctx, "--sentinel-password-file", path)
	}
	switch {
	case err != nil:
		return nil, err
	case f.proxy.Path != "":
		return source.OpenTwemproxy(ctx, login, f.proxy)
	case from.Master != "":
		return source.OpenSentinel(ctx, login, source.Group{
			Name: from.Master, Sentinels: from.Addresses, MaxWait: o.timeout,
			OnRestart: func(master cluster.Address, cause error) {
				a.console.Warnf("%v; reading again from the start, on %s", cause, master)
			},
		})
	}
	return source.OpenServer(ctx, login, from.Addresses...)
}
