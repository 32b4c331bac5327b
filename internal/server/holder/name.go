package holder

import (
	"fmt"
	"net/url"
	"os"
	"os/user"
	"regexp"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/server/lease"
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
	p.Host, _ = os.Hostname() // without one, the holder is shown by its IP address
	return p
}

// Name is what the process calls its connections, such as "rcm:rebalance:ada@web1:4711:1772443800".
func (p Process) Name() string {
	return fmt.Sprintf("rcm:%s:%s@%s:%d:%d", url.QueryEscape(p.Command), url.QueryEscape(p.User), url.QueryEscape(p.Host), p.PID, p.Started.Unix())
}

// Status is the lock's status during the move.
func (m Move) Status() string {
	return fmt.Sprintf("slots:%d:%d:keys:%d:%d", m.Slots, m.AllSlots, m.Keys, m.AllKeys)
}

var (
	processName = regexp.MustCompile(`^rcm:([^:]*):([^:@]*)@([^:]*):(\d+):(\d{1,11})$`)
	moveStatus  = regexp.MustCompile(`^slots:(\d+):(\d+):keys:(\d+):(\d+)$`)
)

// parseClaim reads a lock holder's name and status. The process is nil for a program that uses the Go API.
func parseClaim(claim lease.Claim) (process *Process, move *Move) {
	if f := processName.FindStringSubmatch(claim.Owner); f != nil {
		process = &Process{unescape(f[1]), unescape(f[2]), unescape(f[3]), int(number(f[4])), time.Unix(number(f[5]), 0).UTC()}
	}
	if f := moveStatus.FindStringSubmatch(claim.Status); f != nil {
		move = &Move{number(f[1]), number(f[2]), number(f[3]), number(f[4])}
	}
	return process, move
}

func unescape(text string) string {
	if plain, err := url.QueryUnescape(text); err == nil {
		return plain
	}
	return text
}

func number(digits string) int64 {
	n, _ := strconv.ParseInt(digits, 10, 64) // on overflow, this gives the largest int64
	return n
}
