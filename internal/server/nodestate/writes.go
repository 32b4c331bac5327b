package nodestate

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Cause is why a master refuses writes, as a clause.
type Cause string

// The causes.
const (
	TooFewReplicas Cause = "it has fewer good replicas than its min-replicas-to-write (NOREPLICAS)"
	SaveFailed     Cause = "it cannot write to its disk (MISCONF)"
	OutOfMemory    Cause = "it is above its maxmemory"
	Paused         Cause = "they are paused" // by CLIENT PAUSE, or a manual failover
)

// WriteRefusal says that a master takes no writes, and why.
type WriteRefusal struct {
	Node  *cluster.Node
	Cause Cause
	info  cluster.Info
}

func (e *WriteRefusal) Error() string {
	text := fmt.Sprintf("%s refuses writes, because %s", e.Node, e.Cause)
	if e.Cause == OutOfMemory {
		text += fmt.Sprintf(" of %s (OOM)", phrase.Bytes(e.info.Int("maxmemory")))
	}
	return text
}

// Transient reports whether the refusal often ends by itself, as after a failover.
func (e *WriteRefusal) Transient() bool { return e.Cause == TooFewReplicas || e.Cause == Paused }

// Remedy gives the commands that end the refusal, in the cluster of an entry node.
func (e *WriteRefusal) Remedy(entry *cluster.Node) advice.Text {
	switch {
	case e.Cause == TooFewReplicas:
		return advice.Textf("bring its replicas back, or add one: %s", advice.AddReplica(entry, e.Node))
	case e.Cause == SaveFailed && aofFailed(e.info):
		return advice.Textf("mend the disk error in its log; it then retries the AOF by itself")
	case e.Cause == SaveFailed:
		return advice.Textf("mend the disk error in its log, and run BGSAVE there")
	case e.Cause == OutOfMemory:
		return advice.Textf("raise that there with CONFIG SET maxmemory")
	}
	return advice.Textf("wait for the pause to end, or run CLIENT UNPAUSE there")
}

// TryWrite sends a command that servers treat as a write, and that changes nothing. It names
// no key, because a node would answer with a redirect before it checks whether it takes writes.
func TryWrite(ctx context.Context, conn cluster.Conn) error {
	err := conn.Do(ctx, "MIGRATE", "localhost", "0", "", "0", "1", "KEYS").Err
	if compat.Is(err, compat.Moved, compat.Ask, compat.ClusterDown) {
		// Redis 8 treats the empty argument as a key. The form below is a syntax error, in which it finds no key.
		err = conn.Do(ctx, "MIGRATE", "localhost", "0", "none", "0", "1", "KEYS", "none").Err
	}
	if compat.Is(err, compat.MigrateSyntax) {
		return nil
	}
	return err
}

// WriteProbe is [TryWrite] as one command, for a node that owns or imports the slot.
// While writes are paused, it holds back the rest of its pipeline.
func WriteProbe(slot cluster.Slot) cluster.Command {
	return cluster.Command{"MIGRATE", "localhost", "0", "", "0", "1", "COPY", "KEYS", keyname.InSlot(slot, "rcm:none")}
}

// CheckWritable returns a [*WriteRefusal] if a master takes no writes right now.
func CheckWritable(ctx context.Context, client *cluster.Client, master *cluster.Node) error {
	conn := client.Conn(master)
	err := TryWrite(ctx, probing(client, master))
	info, infoErr := conn.Info(ctx, "memory", "persistence", "replication", "keyspace")
	cause := causeIn(err)
	if cluster.Unavailable(err) {
		cause, err = inferCause(ctx, conn, info), nil
	}
	switch {
	case infoErr != nil && !cluster.Unavailable(infoErr):
		return infoErr
	case (cause == "" || cause == Paused) && isFull(info): // MIGRATE needs no memory, so it is never refused for that
		return &WriteRefusal{master, OutOfMemory, info}
	case cause != "":
		return &WriteRefusal{master, cause, info}
	}
	return err
}

// RefusingOwners asks each master that serves slots whether it takes writes.
func RefusingOwners(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) []*WriteRefusal {
	owners := s.Filter(func(n *cluster.Node) bool { return Of(n) == Ready && !n.Slots.IsZero() })
	refusals := cluster.AskAll(owners, func(owner *cluster.Node) *WriteRefusal {
		return &WriteRefusal{owner, probeOwner(ctx, client, owner), owner.Info}
	})
	return slices.DeleteFunc(refusals, func(r *WriteRefusal) bool { return r.Cause == "" })
}

func probeOwner(ctx context.Context, client *cluster.Client, owner *cluster.Node) Cause {
	conn, closed := client.Conn(owner), owner.Slots.Minus(owner.View.Open())
	if closed.IsZero() {
		return likelyCause(ctx, conn, owner.Info)
	}
	// Servers treat an empty SETRANGE as a write that needs memory, but it changes nothing and is not replicated.
	err := probing(client, owner).Do(ctx, "SETRANGE", keyname.InAny(closed, "rcm:none"), "0", "").Err
	switch {
	case cluster.Unavailable(err):
		return likelyCause(ctx, conn, owner.Info)
	case causeIn(err) == Paused && conn.Do(ctx, "CLUSTER", "MYID").Err != nil: // it answers nothing at all
		return ""
	}
	return causeIn(err)
}

// probing returns a connection for a trial write. A paused node delays the reply, and the
// short timeout keeps the client from marking that node as unresponsive.
func probing(client *cluster.Client, node *cluster.Node) cluster.Conn {
	return client.Conn(node).WithTimeout(client.Options().Timeout / 2)
}

func causeIn(err error) Cause {
	netErr, isNetErr := errors.AsType[net.Error](err)
	switch {
	case compat.Is(err, compat.NoReplicas):
		return TooFewReplicas
	case compat.Is(err, compat.SaveFailed):
		return SaveFailed
	case compat.Is(err, compat.OutOfMemory):
		return OutOfMemory
	case isNetErr && netErr.Timeout():
		return Paused
	}
	return ""
}

// inferCause judges by INFO, for a user who may not send the trial write. It returns "" if INFO shows no cause.
func inferCause(ctx context.Context, conn cluster.Conn, info cluster.Info) Cause {
	switch {
	// A failed AOF write always stops writes. A failed BGSAVE does unless a setting says otherwise, and then PING is refused too.
	case aofFailed(info), info["rdb_last_bgsave_status"] == "err" && compat.Is(conn.Do(ctx, "PING").Err, compat.SaveFailed):
		return SaveFailed
	case isFull(info):
		return OutOfMemory
	case info["min_slaves_good_slaves"] != "":
		settings, _ := conn.Config(ctx, "min-replicas-to-write") // if that is denied, it is at least 1
		if info.Int("min_slaves_good_slaves") < max(settings.Int("min-replicas-to-write"), 1) {
			return TooFewReplicas
		}
	}
	if info["paused_actions"] == "write" && info["paused_reason"] == "client_pause" { // only Valkey shows this
		return Paused
	}
	return ""
}

// likelyCause is [inferCause] for a report. If PING is denied, it assumes the default, under which a failed BGSAVE stops writes.
func likelyCause(ctx context.Context, conn cluster.Conn, info cluster.Info) Cause {
	if info["rdb_last_bgsave_status"] == "err" && cluster.Unavailable(conn.Do(ctx, "PING").Err) {
		return SaveFailed
	}
	return inferCause(ctx, conn, info)
}

// aofFailed also looks at aof_enabled, because the error stays in INFO after the AOF is turned off.
func aofFailed(info cluster.Info) bool {
	return info["aof_enabled"] == "1" && info["aof_last_write_status"] == "err"
}

func isFull(info cluster.Info) bool {
	limit, policy := info.Int("maxmemory"), info["maxmemory_policy"]
	hasTTLs := func(database int) bool { return info.IntPart(fmt.Sprint("db", database), "expires") > 0 }
	evicts := strings.HasPrefix(policy, "allkeys") && info.Keys() > 0 || strings.HasPrefix(policy, "volatile") && slices.ContainsFunc(info.Databases(), hasTTLs)
	return limit > 0 && !evicts && info.Int("used_memory")-info.Int("mem_not_counted_for_evict") > limit
}
