// Package rescue keeps the keys that would otherwise be lost: it saves them to a file before
// they are overwritten or deleted, or copies them back from a replica.
package rescue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Copy is a copy of a key that is about to be overwritten or deleted.
type Copy struct {
	Holder   cluster.Address
	Database int
	Key      string
	Payload  string // of DUMP
}

// File keeps copies as commands for redis-cli. Each restores one under the name
// rcm-rescued:N:KEY, so that running the file overwrites nothing. It is safe for concurrent use.
type File struct {
	dir   string
	alert func(message string)

	mu       sync.Mutex
	path     string // empty until there is a copy
	count    int
	database int
}

// NewFile returns a file that is created, with an alert, only once there is a copy to save.
// Without a dir, it is in the working directory or else the temporary one.
func NewFile(dir string, alert func(message string)) *File { return &File{dir: dir, alert: alert} }

// Path is empty if nothing was saved.
func (f *File) Path() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.path
}

// Save returns once the copies are on disk.
func (f *File) Save(what string, copies []Copy) error {
	if len(copies) == 0 {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	isFirst := f.path == ""
	if err := f.append(copies); err != nil {
		return fmt.Errorf("cannot save the copy of a key that %s holds, so it was left there: %w", copies[0].Holder, err)
	}
	if isFirst {
		f.alert(fmt.Sprintf("%s are saved in %s", what, f.path))
	}
	return nil
}

func (f *File) append(copies []Copy) error {
	file, err := f.open()
	if err != nil {
		return err
	}
	var text strings.Builder
	for _, saved := range copies {
		if saved.Database != f.database {
			fmt.Fprintf(&text, "SELECT %d\n", saved.Database)
		}
		f.count, f.database = f.count+1, saved.Database
		fmt.Fprintf(&text, "RESTORE %s 0 %s\n", quote(fmt.Sprintf("rcm-rescued:%d:%s", f.count, saved.Key)), quote(saved.Payload))
	}
	if _, err = file.WriteString(text.String()); err != nil {
		f.database = -1 // a SELECT may be missing, so the next line gets one
	}
	return errors.Join(err, file.Sync(), file.Close())
}

func (f *File) open() (*os.File, error) {
	if f.path != "" {
		return os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND, 0)
	}
	name := "rcm-rescued-" + time.Now().UTC().Format("20060102-150405") + "-*.txt"
	file, err := os.CreateTemp(cmp.Or(f.dir, "."), name)
	if err != nil && f.dir == "" {
		file, err = os.CreateTemp("", name)
	}
	if err != nil {
		return nil, err
	}
	if f.path, err = filepath.Abs(file.Name()); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// quote writes bytes as redis-cli reads them.
func quote(bytes string) string { return `"` + phrase.Hex(bytes, `"\`) + `"` }

// SaveUnique saves each of a holder's keys in the slots that the keeper, which may be nil, lacks or
// has with another value. It changes no key.
func (f *File) SaveUnique(ctx context.Context, holder Reader, keeper *Reader, slots cluster.SlotSet) (saved int, err error) {
	err = holder.forEachBatch(ctx, slots, func(database int, keys []string) error {
		copies, err := uniqueCopies(ctx, holder.database(database), keeper, database, keys)
		if err != nil {
			return err
		}
		saved += len(copies)
		return f.Save("keys that a node was about to drop, and that had no other copy,", copies)
	})
	return saved, err
}

func uniqueCopies(ctx context.Context, holder Reader, keeper *Reader, database int, keys []string) (copies []Copy, err error) {
	ours, theirs := holder.dump(ctx, keys), make(cluster.Replies, len(keys))
	if keeper != nil {
		keeper = new(keeper.database(database))
		theirs = keeper.dump(ctx, keys)
	}
	for i, key := range keys {
		switch {
		case ours[i].IsNil() || compat.Is(ours[i].Err, compat.Ask): // it has expired
		case ours[i].Err != nil:
			return nil, ours[i].Err
		case theirs[i].Err != nil && !cluster.Refused(theirs[i].Err):
			return nil, theirs[i].Err
		case theirs[i].Text() == "" || !rdb.SameBody(ours[i].Text(), theirs[i].Text()) && !sameValue(ctx, holder, *keeper, key):
			copies = append(copies, Copy{holder.conn.Address(), database, key, ours[i].Text()})
		}
	}
	return copies, nil
}

// sameValue compares by content, since the order of a set or a hash in a DUMP differs on every server.
func sameValue(ctx context.Context, a, b Reader, key string) bool {
	ours, ourErr := a.fingerprint(ctx, key)
	theirs, theirErr := b.fingerprint(ctx, key)
	return ourErr == nil && theirErr == nil && ours == theirs
}

// Evacuate moves the keys of slots that a node is only importing to the file. Each is deleted once it is on disk.
func (f *File) Evacuate(ctx context.Context, holder endpoint.Endpoint, slots cluster.SlotSet) error {
	databases, err := holder.Databases(ctx)
	if err != nil {
		return err
	}
	batch := batchSize(holder.Node)
	for _, database := range databases {
		conn := holder.Conn.Database(database)
		for left := slices.Collect(slots.All()); len(left) > 0; {
			var keys []string
			for len(left) > 0 && len(keys) < batch {
				wanted := batch - len(keys)
				listing := conn.Do(ctx, slotstats.ListCommand(left[0], wanted)...)
				if listing.Err != nil {
					return listing.Err
				}
				if keys = append(keys, listing.Strings()...); len(listing.Strings()) < wanted {
					left = left[1:]
				}
			}
			if err := f.evacuateKeys(ctx, conn, database, keys); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *File) evacuateKeys(ctx context.Context, conn cluster.Conn, database int, keys []string) error {
	dumps := pipeline.Asking(ctx, conn, "DUMP", keys...)
	if err := dumps.Err(); err != nil {
		return err
	}
	var copies []Copy
	for i, dump := range dumps {
		if !dump.IsNil() { // or else it has expired
			copies = append(copies, Copy{conn.Address(), database, keys[i], dump.Text()})
		}
	}
	if err := f.Save("the keys that clients could not reach", copies); err != nil {
		return err
	}
	return pipeline.Asking(ctx, conn, "DEL", keys...).Err()
}

const listingSize = 1024

// Reader reads keys from a master or a replica, even if its cluster is down.
type Reader struct {
	node *cluster.Node
	conn pipeline.Override
}

// NewReader returns a reader for a live node.
func NewReader(ctx context.Context, client *cluster.Client, node *cluster.Node) (Reader, error) {
	conn, err := pipeline.NewOverride(ctx, client.Conn(node), map[string]string{"cluster-allow-reads-when-down": "yes", "replica-serve-stale-data": "yes"})
	return Reader{node, conn}, err
}

// CanRead reports whether a [Reader] works on a node. It needs rights that a user
// may lack and, while the cluster is down, a setting that Redis 5 lacks.
func CanRead(ctx context.Context, client *cluster.Client, node *cluster.Node) bool {
	slots := ReadableSlots(node).Minus(node.View.Open())
	reader, err := NewReader(ctx, client, node)
	return err == nil && !slots.IsZero() && reader.dump(ctx, []string{keyname.InAny(slots, "rcm:none")}).Err() == nil
}

// ReadableSlots returns the slots that a [Reader] can read on a node without a redirect.
func ReadableSlots(node *cluster.Node) cluster.SlotSet {
	if master := node.View.Member(node.MasterID); node.IsReplica() && master != nil {
		return master.Slots
	}
	return node.Slots.Union(node.View.Open())
}

func (r Reader) database(number int) Reader {
	r.conn.Conn = r.conn.Database(number)
	return r
}

// run leaves the connection as it found it, since others will use it.
func (r Reader) run(ctx context.Context, commands ...cluster.Command) cluster.Replies {
	if r.node.IsReplica() {
		all := append(append([]cluster.Command{{"READONLY"}}, commands...), cluster.Command{"READWRITE"})
		return r.conn.Pipeline(ctx, all...)[1 : 1+len(commands)]
	}
	replies, _ := pipeline.TryAsking(ctx, r.conn, commands...)
	return replies
}

// forEachBatch lists the keys of slots in every database, in batches whose values fit in memory.
func (r Reader) forEachBatch(ctx context.Context, slots cluster.SlotSet, visit func(database int, keys []string) error) error {
	batch := batchSize(r.node)
	slotsPerListing := min(max(listingSize*int64(slots.Len())/max(r.node.Info.Keys(), 1), 1), listingSize)
	for _, database := range slotstats.Databases(r.node) {
		for chunk := range slices.Chunk(slices.Collect(slots.All()), int(slotsPerListing)) {
			counts, err := slotstats.Count(ctx, r.conn.Conn, []int{database}, cluster.SlotsOf(chunk...))
			if err != nil {
				return err
			}
			whole := func(slot cluster.Slot) int { return int(counts[slot]) } // a listing cannot be continued
			keys, err := slotstats.List(ctx, r.conn.Database(database), slices.Collect(maps.Keys(counts)), whole)
			if err != nil {
				return err
			}
			for keys := range slices.Chunk(keys, batch) {
				if ctx.Err() != nil {
					return context.Cause(ctx)
				}
				if err := visit(database, keys); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (r Reader) dump(ctx context.Context, keys []string) cluster.Replies {
	return r.run(ctx, pipeline.ForKeys("DUMP", keys)...)
}

func (r Reader) fingerprint(ctx context.Context, key string) (content.Fingerprint, error) {
	kind := r.run(ctx, cluster.Command{"TYPE", key})[0]
	if kind.Err != nil {
		return content.Fingerprint{}, kind.Err
	}
	return content.Identify(ctx, content.Server{Run: r.run, Version: r.node.Info.Version()}, key, kind.Text())
}

func batchSize(node *cluster.Node) int {
	return int(min(max((4<<20)/max(slotstats.BytesPerKey(node), 1), 1), listingSize))
}
