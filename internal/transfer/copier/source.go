package copier

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SourceEvicts is the risk that reading a server makes it evict keys.
const SourceEvicts risk.Code = "source-evicts"

const (
	ample = math.MaxInt64 // the headroom of a server on which reading evicts nothing
	// A server with less headroom than this is full. A run needs that much for the buffers of its
	// connections, and for the latency histogram that a server makes for each new command.
	leastHeadroom  = 640 << 10
	workerHeadroom = 1 << 20 // each further copier needs this much
	leastShare     = 8 << 10 // batches and chunks are never limited to less
	headroomLife   = 100 * time.Millisecond
)

// Source is a server from which copiers read.
//
// Its headroom is the memory that it has left below its maxmemory. Replies count against that until
// rcm has read them, so under an evicting policy they must fit into it. The copiers' batches share
// a quarter of the headroom, and a key that is copied singly may take half.
type Source struct {
	cluster.Conn
	Clustered     bool         // a command cannot name keys of several slots
	BySlot        bool         // its keys come in the order of their slots, none of which is open
	EvictedBefore int64        // the count of evicted keys from which any more are a risk
	OwnChanges    atomic.Int64 // what a move's deletions have added to the server's count of changes
	// Recheck fails if the server has loaded other data. It is called after values were read, and
	// before they are acted on. By default it checks nothing.
	Recheck func(context.Context) error

	version  cluster.Version
	timeout  time.Duration
	consent  *risk.Consent
	first    cluster.Info                 // when rcm began to read it; nil for a replica that never evicts
	keyspace atomic.Pointer[cluster.Info] // when the last scan began
	single   sync.Mutex                   // is held to copy a key singly, unless the headroom is ample

	mu     sync.Mutex
	free   int64
	readAt time.Time
}

// NewSource takes a server and its INFO. The consent decides whether reading may make it evict keys.
func NewSource(ctx context.Context, server cluster.Conn, info cluster.Info, timeout time.Duration, consent *risk.Consent) *Source {
	s := &Source{
		Conn: server.WithTimeout(timeout), Clustered: info.Int("cluster_enabled") == 1, EvictedBefore: info.Int("evicted_keys"),
		version: info.Version(), timeout: timeout, consent: consent, first: info,
		Recheck: func(context.Context) error { return nil },
	}
	if info["master_host"] != "" {
		const setting = "replica-ignore-maxmemory"
		if settings, _ := server.Config(ctx, setting); settings[setting] != "no" { // without it, the default is the best guess
			s.first = nil
		}
	}
	return s
}

// ReadKeyspace notes which databases have no key with a TTL, for [Copier.CopyScanned].
func (s *Source) ReadKeyspace(ctx context.Context) error {
	info, err := layout.Describe(ctx, s.Conn, "keyspace")
	s.keyspace.Store(&info)
	return err
}

// ShowsNoTTLs reports whether a server's INFO counts keys in a database, and none with a TTL.
func ShowsNoTTLs(info cluster.Info, db int) bool {
	return info.KeysIn(db) > 0 && info.Part(fmt.Sprint("db", db), "expires") == "0"
}

func headroomIn(info cluster.Info) int64 {
	expiring := list.Sum(info.Databases(), func(db int) int64 { return info.IntPart(fmt.Sprint("db", db), "expires") })
	limit, used, policy := info.Int("maxmemory"), info.Int("used_memory")-info.Int("mem_not_counted_for_evict"), info["maxmemory_policy"]
	switch {
	case limit == 0, policy == "noeviction", strings.HasPrefix(policy, "volatile-") && expiring == 0:
		return ample
	case limit-used > min(2*used+MaxWorkers*workerHeadroom, 1<<30): // no batch can be that large
		return ample
	}
	return max(0, limit-used)
}

// Risks says whether the server is full before the run, or may be.
func (s *Source) Risks(ctx context.Context) []risk.Risk {
	if s.first != nil && !layout.ShowsInfo(s.first) {
		settings, _ := s.Config(ctx, "maxmemory", "maxmemory-policy") // without them, nothing is known
		if settings["maxmemory"] == "0" || settings["maxmemory-policy"] == "noeviction" {
			return nil
		}
		message := fmt.Sprintf("INFO is denied on %s, so rcm cannot tell whether reading it makes it evict keys", s.Address())
		return []risk.Risk{{Code: target.MemoryUnchecked, Flag: risk.Eviction, Subject: "source", Remedy: "allow INFO", Message: message}}
	}
	if headroomIn(s.first) >= leastHeadroom {
		return nil
	}
	return []risk.Risk{s.evicts(fmt.Sprintf("uses %s of its maxmemory of %s, so reading it would make it evict keys",
		phrase.Bytes(s.first.Int("used_memory")), phrase.Bytes(s.first.Int("maxmemory"))))}
}

func (s *Source) evicts(what string) risk.Risk {
	return risk.Risk{Code: SourceEvicts, Flag: risk.Eviction, Remedy: "raise its maxmemory", Message: fmt.Sprintf("%s %s", s.Address(), what)}
}

// Workers returns how many copiers the server has the headroom for.
func (s *Source) Workers() int {
	return int(max(1, min(MaxWorkers, headroomIn(s.first)/workerHeadroom)))
}

// headroom returns a recent reading, and fails as ConfirmNoEviction does.
func (s *Source) headroom(ctx context.Context) (int64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.readAt) > headroomLife {
		info, err := s.checkedInfo(ctx, "stats", "memory", "keyspace")
		if err != nil {
			return 0, err
		}
		s.free, s.readAt = headroomIn(info), time.Now()
	}
	return s.free, nil
}

// ConfirmNoEviction fails if the server has evicted keys up to now, for whatever reason.
func (s *Source) ConfirmNoEviction(ctx context.Context) error {
	_, err := s.checkedInfo(ctx, "stats")
	return err
}

func (s *Source) checkedInfo(ctx context.Context, sections ...string) (cluster.Info, error) {
	if s.first == nil || !layout.ShowsInfo(s.first) {
		return nil, nil
	}
	info, err := layout.DescribeWhenFree(ctx, s.Conn, s.timeout, sections...)
	if evicted := info.Int("evicted_keys") - s.EvictedBefore; evicted > 0 {
		err = s.consent.Require(s.evicts(fmt.Sprintf("has evicted %s while it was read", phrase.Count(evicted, "key"))))
	}
	return info, err
}

func (s *Source) admitDump(it *Item, free int64) error {
	if it.usage <= max(free/2, leastShare) {
		return nil
	}
	return s.consent.Require(s.evicts(fmt.Sprintf("has %s free, so the dump of key %s (%s) could make it evict keys", phrase.Bytes(free), phrase.Key(it.Key), phrase.Bytes(it.usage))))
}

// share is how much of the source's headroom one batch may take.
func (c *Copier) share() int64 { return max(leastShare, c.free/4/int64(c.server.Workers())) }

// sourceConn is a connection to the source. If it is asking, its commands reach the keys of a
// slot that the server is still importing; their replies must then not be arrays.
type sourceConn struct {
	*wire.Conn
	asking bool
}

func (c sourceConn) Send(words ...string) {
	if c.asking {
		c.Conn.Send("ASKING")
	}
	c.Conn.Send(words...)
}

func (c sourceConn) Next(command string) wire.Head {
	if c.asking {
		c.Outcome("ASKING") // if it is refused, so is the command
	}
	return c.Conn.Next(command)
}

// watch makes the connection's next transaction fail if the key changes first.
func (c sourceConn) watch(key string) error {
	c.Send("UNWATCH")
	c.Send("WATCH", key)
	c.Next("UNWATCH")
	return c.Next("WATCH").Err
}

// confirmUnchanged fails with errChanged if the watched key has changed. The transaction is
// empty because a server above its maxmemory queues no command, not even a read.
func (c sourceConn) confirmUnchanged() error {
	c.Conn.Send("MULTI")
	c.Conn.Send("EXEC")
	return cmp.Or(c.Outcome("MULTI").Err, execError(c.Outcome("EXEC")))
}

func (c sourceConn) unlinkIfUnchanged(key string) error {
	c.Send("MULTI")
	if err := c.Outcome("MULTI").Err; err != nil { // or the command would run unguarded
		return err
	}
	c.Send("UNLINK", key)
	c.Send("EXEC")
	if err := cmp.Or(c.Outcome("UNLINK").Err, execError(c.Next("EXEC"))); err != nil {
		return err
	}
	return c.Outcome("UNLINK").Err
}

func execError(reply wire.Head) error {
	if reply.Kind == wire.Null {
		return errChanged
	}
	return reply.Err
}
