package holder

import (
	"fmt"
	"net/url"
	"os"
	"os/user"
	"regexp"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Process is one run of rcm.
type Process struct {
	// Command has no arguments, since those can be secrets.
	Command    string
	User, Host string
	PID        int
	Started    time.Time
}

// Move says how far a move is. AllKeys is an estimate.
type Move struct{ Slots, AllSlots, Keys, AllKeys int64 }

// Self describes this process, which is just starting.
func Self(command string) Process {
	p := Process{Command: command, User: strconv.Itoa(os.Getuid()), PID: os.Getpid(), Started: time.Now()}
	if account, err := user.Current(); err == nil { // a container's user may have no name
		p.User = account.Username
	}
	p.Host, _ = os.Hostname() // the holder's IP address stands in for it
	return p
}

// Name is what the process calls its connections, such as "rcm:rebalance:ada@web1:4711:1772443800".
// Other releases read it, so later ones may only append fields, each after a colon.
func (p Process) Name() string {
	return fmt.Sprintf("rcm:%s:%s@%s:%d:%d", url.QueryEscape(p.Command), url.QueryEscape(p.User), url.QueryEscape(p.Host), p.PID, p.Started.Unix())
}

// Status is the lock's status during the move. The same rule holds as for [Process.Name].
func (m Move) Status() string {
	return fmt.Sprintf("slots:%d:%d:keys:%d:%d", m.Slots, m.AllSlots, m.Keys, m.AllKeys)
}

var (
	lockName    = regexp.MustCompile(`^` + cluster.LockChannel + `/(.*)/([^/]*)$`)
	processName = regexp.MustCompile(`^rcm:([^:]*):([^:@]*)@([^:]*):(\d+):(\d{1,11})(?::|$)`)
	moveStatus  = regexp.MustCompile(`^slots:(\d+):(\d+):keys:(\d+):(\d+)(?::|$)`)
)

// parseLockName reads the name of a subscription to the lock. A program that
// locks through the Go API has no process in it.
func parseLockName(name string) (process *Process, move *Move, ok bool) {
	parts := lockName.FindStringSubmatch(name)
	if parts == nil {
		return nil, nil, false
	}
	if f := processName.FindStringSubmatch(parts[1]); f != nil {
		process = &Process{unescape(f[1]), unescape(f[2]), unescape(f[3]), int(number(f[4])), time.Unix(number(f[5]), 0).UTC()}
	}
	if f := moveStatus.FindStringSubmatch(parts[2]); f != nil {
		move = &Move{number(f[1]), number(f[2]), number(f[3]), number(f[4])}
	}
	return process, move, true
}

func unescape(text string) string {
	if plain, err := url.QueryUnescape(text); err == nil {
		return plain
	}
	return text
}

func number(digits string) int64 {
	n, _ := strconv.ParseInt(digits, 10, 64) // it is the largest if there are too many
	return n
}
