package nodestate

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Cause is why a master refuses writes.
type Cause int

// The causes.
const (
	TooFewReplicas Cause = iota // NOREPLICAS
	SaveFailed                  // MISCONF
	OutOfMemory                 // OOM
	Paused                      // CLIENT PAUSE, or a manual failover
)

// WriteRefusal says that a master takes no writes, and why.
type WriteRefusal struct {
	Node  *cluster.Node
	Cause Cause
	info  cluster.Info
}

func (e *WriteRefusal) Error() string {
	why := "they are paused"
	switch e.Cause {
	case TooFewReplicas:
		why = "it has fewer good replicas than its min-replicas-to-write (NOREPLICAS)"
	case SaveFailed:
		why = "it cannot write to its disk (MISCONF)"
	case OutOfMemory:
		why = fmt.Sprintf("it is above its maxmemory of %s (OOM)", phrase.Bytes(e.info.Int("maxmemory")))
	case Paused:
	}
	return fmt.Sprintf("%s refuses writes, because %s", e.Node, why)
}

// Transient reports whether the refusal often ends by itself, as after a failover.
func (e *WriteRefusal) Transient() bool { return e.Cause == TooFewReplicas || e.Cause == Paused }

// Remedy gives the commands that end the refusal, in the cluster of an entry node.
func (e *WriteRefusal) Remedy(entry *cluster.Node) advice.Text {
	switch {
	case e.Cause == TooFewReplicas:
		return advice.Textf("bring its replicas back, or add one: %s", advice.AddReplica(entry, e.Node))
	case e.Cause == SaveFailed && e.info["aof_last_write_status"] == "err":
		return advice.Textf("mend the disk error in its log; it then retries the AOF by itself")
	case e.Cause == SaveFailed:
		return advice.Textf("mend the disk error in its log, and run BGSAVE there")
	case e.Cause == OutOfMemory:
		return advice.Textf("raise that there with CONFIG SET maxmemory")
	}
	return advice.Textf("wait for the pause to end, or run CLIENT UNPAUSE there")
}

// TryWrite sends a command that servers treat as a write, and that changes nothing. It
// names no key, since a node redirects a command before it looks at anything else.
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
	// A paused node delays the reply. The short timeout keeps the client from marking it as unresponsive.
	err := TryWrite(ctx, conn.WithTimeout(client.Options().Timeout/2))
	info, infoErr := conn.Info(ctx, "memory", "persistence", "replication", "keyspace")
	refuse := func(cause Cause) error { return &WriteRefusal{master, cause, info} }
	switch {
	case infoErr != nil && !cluster.Unavailable(infoErr):
		return infoErr
	case compat.Is(err, compat.NoReplicas), cluster.Unavailable(err) && info["min_slaves_good_slaves"] == "0":
		return refuse(TooFewReplicas)
	case compat.Is(err, compat.SaveFailed), cluster.Unavailable(err) && info["aof_last_write_status"] == "err":
		return refuse(SaveFailed)
	case isFull(info):
		return refuse(OutOfMemory)
	case cluster.Unavailable(err):
		return nil
	case isTimeout(err):
		return refuse(Paused)
	}
	return err
}

// isFull reports whether a node is above its maxmemory with nothing to evict.
func isFull(info cluster.Info) bool {
	limit, policy := info.Int("maxmemory"), info["maxmemory_policy"]
	evicts := strings.HasPrefix(policy, "allkeys") && info.Keys() > 0
	for _, database := range info.Databases() {
		evicts = evicts || strings.HasPrefix(policy, "volatile") && info.IntPart(fmt.Sprint("db", database), "expires") > 0
	}
	return limit > 0 && !evicts && info.Int("used_memory")-info.Int("mem_not_counted_for_evict") > limit
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}
