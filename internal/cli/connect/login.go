package connect

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/support/shell"
	"github.com/rcm-cli/rcm/internal/support/textfile"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const maxPasswordFile = 64 << 10

// Login is the credentials and TLS settings of one deployment: the flags, until [Flags.Options] completes them.
type Login struct {
	profile.Profile
	Prompt   string // for the password, if not redis-cli's
	password string

	flags  *pflag.FlagSet
	prefix string

	target     Endpoints
	addressMap addressMap
	// passwordProfile is the profile that says where the password comes from, if one does.
	passwordProfile, commandDir string
}

// Register adds the flags, which have redis-cli's names. The prefix is empty for the cluster, or such as "from-".
func (l *Login) Register(flags *pflag.FlagSet, prefix string) {
	l.flags, l.prefix = flags, prefix
	shorthand := map[string]string{"": "a"}[prefix]
	flags.StringVar(&l.User, prefix+"user", "", "ACL user `NAME`")
	flags.StringVarP(&l.password, prefix+"pass", shorthand, "", "`PASSWORD`; others can see it in the process list")
	flags.StringVar(&l.PasswordFile, prefix+"password-file", "", "read the password from `FILE`")
	flags.StringVar(&l.PasswordCommand, prefix+"password-command", "", "take the password from a shell `COMMAND`")
	flags.BoolVar(&l.AskPassword, prefix+"askpass", false, "ask for the password")
	flags.BoolVar(&l.TLS, prefix+"tls", false, "connect with TLS")
	flags.StringVar(&l.ServerName, prefix+"sni", "", "certificate `NAME` of nodes that announce none")
	flags.StringVar(&l.CAFile, prefix+"cacert", "", "trust the authorities in `FILE`, not the system's")
	flags.StringVar(&l.CADir, prefix+"cacertdir", "", "trust the authorities in `DIR`, not the system's")
	flags.StringVar(&l.CertFile, prefix+"cert", "", "client certificate `FILE`")
	flags.StringVar(&l.KeyFile, prefix+"key", "", "`FILE` with the client certificate's key")
	flags.BoolVar(&l.ChainOnly, prefix+"tls-chain-only", false, "accept any name from the authorities of --"+prefix+"cacert")
	flags.BoolVar(&l.Insecure, prefix+"insecure", false, "accept any certificate")
}

func (l *Login) given(flag string) bool { return l.flags.Changed(l.prefix + flag) }

func (l *Login) combinePassword() {
	saved := l.target.Saved
	if l.User = cmp.Or(l.User, l.target.User); l.User == "" && !l.given("user") {
		l.User = saved.User
	}
	if l.password+l.PasswordFile+l.PasswordCommand+l.target.Password == "" && !l.AskPassword {
		l.PasswordFile, l.PasswordCommand, l.AskPassword = saved.PasswordFile, saved.PasswordCommand, saved.AskPassword && !l.given("askpass")
		if l.PasswordFile+l.PasswordCommand != "" || l.AskPassword {
			l.passwordProfile, l.commandDir = saved.Name, saved.Dir()
		}
	}
}

func (l *Login) requireOneSource() error {
	switch {
	case l.given("password-command") && strings.TrimSpace(l.PasswordCommand) == "":
		return usage.Errorf("--%spassword-command is empty", l.prefix)
	case l.PasswordCommand != "" && (l.password+l.PasswordFile != "" || l.AskPassword):
		return usage.Errorf("--%[1]spassword-command and --%[1]spass, --%[1]spassword-file or --%[1]saskpass exclude each other", l.prefix)
	case l.PasswordFile != "" && l.password != "" && !l.AskPassword:
		return usage.Errorf("--%[1]spass and --%[1]spassword-file exclude each other", l.prefix)
	}
	return nil
}

func (l *Login) nameOf(flag string) string {
	if l.passwordProfile != "" {
		return "the " + flag + " of @" + l.passwordProfile
	}
	return "--" + l.prefix + flag
}

// Hint names the flag that mends a failure to connect, or returns "".
func (l *Login) Hint(err error) string {
	_, unknownAuthority := errors.AsType[x509.UnknownAuthorityError](err)
	var hint string
	switch {
	case errors.Is(err, cluster.ErrNeedsTLS):
		hint = "add --tls, or use a rediss:// address"
	case errors.Is(err, cluster.ErrNotTLS) && l.target.Saved.TLS:
		hint = "turn TLS off in the profile, or add --tls=false"
	case errors.Is(err, cluster.ErrNotTLS) && l.given("tls"):
		hint = "leave out --tls"
	case errors.Is(err, cluster.ErrNotTLS):
		hint = "write the address without rediss:// or ssl=True"
	case errors.Is(err, cluster.ErrNeedsCertificate):
		hint = "give one that it trusts with --cert and --key"
	case unknownAuthority:
		hint = "name its authority with --cacert"
	case nodestate.IsMisnamed(err):
		hint = nodestate.NameAdvice
	case errors.Is(err, cluster.ErrCredentials):
		return l.credentialsHint()
	}
	return strings.ReplaceAll(hint, "--", "--"+l.prefix)
}

func (l *Login) credentialsHint() string {
	switch {
	case l.PasswordCommand != "":
		return "check the user, and what " + l.nameOf("password-command") + " prints"
	case l.passwordProfile != "" && l.PasswordFile != "":
		return fmt.Sprintf("check the user of @%s, and the password in %s", l.passwordProfile, l.PasswordFile)
	case l.passwordProfile != "":
		return fmt.Sprintf("check the user of @%s, and the password that was typed", l.passwordProfile)
	case l.prefix != "":
		return fmt.Sprintf("give its password with --%[1]spassword-file or --%[1]saskpass, and its user with --%[1]suser", l.prefix)
	}
	return "give the password with --password-file, --askpass or REDISCLI_AUTH, and the user with --user"
}

// ReadPasswordFile names the flag in its errors.
func ReadPasswordFile(ctx context.Context, flag, path string) (string, error) {
	text, err := textfile.Read(ctx, path, maxPasswordFile)
	if err != nil {
		return "", usage.Errorf("%s: %w", flag, err)
	}
	password, ok := onlyLine(text)
	if !ok {
		return "", usage.Errorf("%s: %s must hold the password on its only line", flag, path)
	}
	return password, nil
}

func onlyLine(text []byte) (line string, ok bool) {
	line = strings.TrimRight(string(text), "\r\n")
	return line, line != "" && !strings.ContainsAny(line, "\r\n")
}

const passwordCommandTimeout = 30 * time.Second

// passwordSource keeps the password that a command has printed, for all connections.
type passwordSource struct {
	name      string // in messages, which never show the line: it may hold a token
	line, dir string
	// life does not end at an interrupt, since finishing the open slots may need a new password.
	life context.Context
	end  context.CancelFunc

	mu       sync.Mutex
	password string

	running sync.Mutex // held during a run, and guards how the latest one ended
	ended   time.Time
	err     error
}

func newPasswordSource(ctx context.Context, name, line, dir string) *passwordSource {
	c := &passwordSource{name: name, line: line, dir: dir}
	c.life, c.end = context.WithCancel(context.WithoutCancel(ctx))
	return c
}

func (c *passwordSource) current() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.password
}

// renew runs the command, unless a run is under way or has ended after since. So
// nodes that refuse the same password share one run. A failed run keeps the old password.
func (c *passwordSource) renew(ctx context.Context, since time.Time) error {
	_, err := poll.Read(ctx, func() (none struct{}, _ error) {
		c.running.Lock()
		defer c.running.Unlock()
		if !c.ended.After(since) {
			password, err := c.read()
			c.mu.Lock()
			defer c.mu.Unlock()
			c.password, c.ended, c.err = cmp.Or(password, c.password), time.Now(), err
		}
		return none, c.err
	})
	return err
}

func (c *passwordSource) read() (string, error) {
	output, complaint, err := shell.Output(c.life, c.line, c.dir, passwordCommandTimeout)
	text, undecodable := textfile.Decode(output)
	if err = errors.Join(err, undecodable); err != nil {
		// A script under "set -x" repeats its output on stderr.
		for secret := range strings.FieldsSeq(string(text) + " " + c.current()) {
			complaint = strings.ReplaceAll(complaint, secret, "***")
		}
		return "", errors.New(strings.TrimSuffix(fmt.Sprintf("%s failed: %v: %s", c.name, err, complaint), ": "))
	}
	password, ok := onlyLine(text)
	switch {
	case password == "":
		return "", fmt.Errorf("%s printed no password", c.name)
	case !ok:
		return "", fmt.Errorf("%s printed several lines; it must print the password alone", c.name)
	}
	return password, nil
}

// close stops a run that is under way, and waits for it. No later one can start.
func (c *passwordSource) close() {
	c.end()
	c.running.Lock()
	defer c.running.Unlock()
}
