// Package keyscan lists and ranks the keys of a cluster, at a pace that its clients do not
// notice. No command that it sends changes a key's idle time or frequency.
package keyscan

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Key is a key, and where it was found.
type Key struct {
	Name     string
	Database int
	Master   *cluster.Node
}

// Scan is one look at the keys. Use it once.
type Scan struct {
	Client   *cluster.Client
	Snapshot *cluster.Snapshot
	Filter   Filter
	// Warn is told what limits the result, and Progress, if set, the keys found so far. Calls are concurrent.
	Warn     func(text string)
	Progress func(keys int64)

	found, strays atomic.Int64
	typeRefusals  atomic.Int64 // by masters

	mu         sync.Mutex
	redirected cluster.SlotSet
}

// List calls take with each page of keys, one call at a time, and stops at its first error.
// A page may be empty. As with SCAN, a key can come twice.
func (s *Scan) List(ctx context.Context, take func([]Key) error) (Gaps, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var turn sync.Mutex
	return s.run(ctx, func(master *cluster.Node) error {
		return s.pages(ctx, master, func(_ *pacedConn, keys []Key) error {
			turn.Lock()
			defer turn.Unlock()
			if ctx.Err() == nil {
				if err := take(keys); err != nil {
					stop(err)
				}
			}
			return context.Cause(ctx)
		})
	})
}

func (s *Scan) masters() []*cluster.Node {
	wanted := s.Filter.slots()
	return s.Snapshot.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !heldBy(n).Intersect(wanted).IsZero() })
}

// heldBy returns the slots in which clients can reach a master's keys.
func heldBy(master *cluster.Node) cluster.SlotSet {
	if !master.Reachable() {
		return master.Slots
	}
	return master.Slots.Union(master.View.Open())
}

// ErrNoDatabase means that no master has the filter's database.
var ErrNoDatabase = errors.New("the cluster has no such database")

// run visits all masters at once, even if some fail, and then finds out what that can have missed.
func (s *Scan) run(ctx context.Context, visit func(*cluster.Node) error) (Gaps, error) {
	if err := s.Filter.checkModules(s.Snapshot); err != nil {
		return nil, err
	}
	masters := s.masters()
	// The gaps report this too, but only at the end, and a long scan is often interrupted.
	if silent := slices.DeleteFunc(slices.Clone(masters), (*cluster.Node).Reachable); len(silent) > 0 {
		s.Warn("going on without the keys of " + phrase.List(silent))
	}
	visits := cluster.AskAll(masters, func(master *cluster.Node) masterVisit {
		if !master.Reachable() {
			return masterVisit{master: master, err: master.Err}
		}
		before := keysReceived(ctx, s.Client.Conn(master))
		return masterVisit{master: master, err: visit(master), receivedBefore: before}
	})
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if len(visits) > 0 && list.Every(visits, func(v masterVisit) bool { return compat.Is(v.err, compat.NoSuchDatabase) }) {
		return nil, ErrNoDatabase
	}
	gaps, err := s.verify(ctx, visits)
	if err != nil || len(gaps) > 0 {
		return gaps, err
	}
	if strays := s.strays.Load(); strays > 0 {
		s.Warn("left out " + phrase.Count(strays, "key") + " in slots that their masters do not own, which no client can reach; see 'rcm check --search-multiple-owners'")
	}
	switch refusals := s.typeRefusals.Load(); {
	case refusals > 0 && refusals == int64(len(masters)):
		return nil, &TypeError{s.Filter.Type, "is not a type that the masters have"}
	case s.found.Load() == 0 && compat.OriginOfType(s.Filter.Type) == compat.PerhapsModule:
		return nil, &TypeError{s.Filter.Type, "is neither a well-known type nor that of any matching key"}
	}
	return nil, nil
}

// Filter chooses keys. The zero value chooses all.
type Filter struct {
	Match    string // a glob pattern
	Type     string
	Database *int
}

func (f Filter) slots() cluster.SlotSet {
	literal := f.Match
	if wildcard := strings.IndexAny(literal, `*?[\`); wildcard >= 0 {
		literal = literal[:wildcard]
	}
	// A hash tag after a wildcard does not fix the slot, since the wildcard can match an earlier tag.
	if _, tagged := cluster.HashTag(literal); tagged || literal == f.Match && literal != "" {
		return cluster.SlotsOf(cluster.KeySlot(literal))
	}
	return cluster.AllSlots()
}

func (f Filter) databases(master *cluster.Node) []int {
	if f.Database != nil {
		return []int{*f.Database}
	}
	return slotstats.Databases(master)
}

func (f Filter) scanOptions() []string {
	options := []string{"COUNT", fmt.Sprint(pageKeys)}
	if f.Match != "" {
		options = append(options, "MATCH", f.Match)
	}
	if f.Type != "" {
		options = append(options, "TYPE", f.Type)
	}
	return options
}

// TypeError refuses a type that no key can have, or that is probably a typing mistake.
type TypeError struct{ Type, Reason string }

func (e *TypeError) Error() string {
	if meant := compat.TypeMeantBy(e.Type); meant != "" {
		return fmt.Sprintf("%.40q %s; did you mean %s?", e.Type, e.Reason, meant)
	}
	return fmt.Sprintf("%.40q %s; write %s, or a module's type as the TYPE command prints it", e.Type, e.Reason, strings.Join(compat.CoreTypes, ", "))
}

// CheckType returns a [*TypeError] if no server can have a type.
func CheckType(name string) error {
	if compat.OriginOfType(name) == compat.NoSuchType {
		return &TypeError{name, "is not a type of key"}
	}
	return nil
}

func (f Filter) checkModules(s *cluster.Snapshot) error {
	mayHaveModules := func(master *cluster.Node) bool {
		return !compat.ModulesInInfo.On(master) || len(master.Info.Modules()) > 0
	}
	if f.Type == "" || compat.OriginOfType(f.Type) == compat.BuiltIn || slices.ContainsFunc(s.Masters(), mayHaveModules) {
		return nil
	}
	return &TypeError{f.Type, "is not a built-in type, and no master has a module"}
}

const (
	// A server serves nobody else during a page. This many keys take it well under a millisecond.
	pageKeys = 200

	restPerWork  = 3
	shortestRest = time.Millisecond
	longestRest  = 250 * time.Millisecond
)

// pacedConn rests between round trips, and for longer when the server is slow to answer.
type pacedConn struct {
	conn cluster.Conn
	// fastest estimates the network's latency. Only the time above it counts as the server's work.
	fastest time.Duration
	next    time.Time
}

// pipeline rests first. If ctx has ended, each reply has the cause as its error.
func (p *pacedConn) pipeline(ctx context.Context, commands ...cluster.Command) cluster.Replies {
	if len(commands) == 0 {
		return nil
	}
	_ = poll.Sleep(ctx, time.Until(p.next)) // the replies carry its error
	start := time.Now()
	replies := p.conn.Pipeline(ctx, commands...)
	took := time.Since(start)
	if p.fastest == 0 || took < p.fastest {
		p.fastest = took
	}
	p.next = time.Now().Add(min(max(restPerWork*(took-p.fastest), shortestRest), longestRest))
	return replies
}

// pages scans each database of a master. take can use the connection for the page's keys.
func (s *Scan) pages(ctx context.Context, master *cluster.Node, take func(*pacedConn, []Key) error) error {
	held, options := heldBy(master), s.Filter.scanOptions()
	for _, database := range s.Filter.databases(master) {
		conn := &pacedConn{conn: s.Client.Conn(master).Database(database)}
		for cursor, more := "0", true; more; more = cursor != "0" {
			reply := conn.pipeline(ctx, slices.Concat(cluster.Command{"SCAN", cursor}, options))[0]
			page := reply.Items()
			switch {
			case compat.Is(reply.Err, compat.UnknownType): // another master may have the module
				s.typeRefusals.Add(1)
				return nil
			case reply.Err != nil:
				return reply.Err
			case len(page) != 2:
				return &cluster.CommandError{Node: master.Address, Command: "SCAN", Err: errors.New("the reply is not a cursor and keys")}
			}
			var keys []Key
			for _, name := range slices.DeleteFunc(page[1].Strings(), keyname.IsToken) {
				if held.Has(cluster.KeySlot(name)) {
					keys = append(keys, Key{name, database, master})
				} else {
					s.strays.Add(1)
				}
			}
			if found := s.found.Add(int64(len(keys))); s.Progress != nil {
				s.Progress(found)
			}
			if err := take(conn, keys); err != nil {
				return err
			}
			cursor = page[0].Text()
		}
	}
	return nil
}

// askEach sends a command for each key, and returns the replies in the same order. The reply
// is null for a key that has moved to another master, whose slot becomes a gap.
func (s *Scan) askEach(ctx context.Context, conn *pacedConn, keys []Key, command func(key string) cluster.Command) (cluster.Replies, error) {
	replies := conn.pipeline(ctx, list.Map(keys, func(key Key) cluster.Command { return command(key.Name) })...)
	for i, reply := range replies {
		if compat.Begins(reply.Err, compat.Moved, compat.Ask, compat.TryAgain) {
			replies[i] = cluster.Reply{}
			s.mu.Lock()
			s.redirected = s.redirected.Union(cluster.SlotsOf(cluster.KeySlot(keys[i].Name)))
			s.mu.Unlock()
		}
	}
	return replies, replies.Err()
}
