package content

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Fingerprint is equal for equal values, however their servers encode them.
type Fingerprint [sha256.Size / 8]uint64

// Identify returns the fingerprint of a value of the given type, without the state of a stream
// that only some versions have. For a value that can be read only as a dump, it is that of the
// dump, which can differ between equal values.
func Identify(ctx context.Context, server Server, key, kind string) (Fingerprint, error) {
	var value, dump digest
	if _, err := walk(ctx, server, cluster.Version{}, key, kind, value.add); !errors.Is(err, ErrOpaque) {
		return value.sum, err
	}
	reply := server.Run(ctx, []string{"DUMP", key})[0]
	payload := reply.Text()
	_ = dump.add(step{args: []string{payload[:max(0, len(payload)-rdb.FooterSize)]}}) // it cannot fail
	return dump.sum, reply.Err
}

// Compare reports whether two servers have the same value, in all that [Rebuild] would carry
// from one to the other. The losses are the other state that the target's value lacks. It fails
// with [ErrOpaque] for most types of modules.
func Compare(ctx context.Context, from, to Server, key, kind string) (equal bool, losses []Loss, err error) {
	var want, got digest
	original, err := walk(ctx, from, to.Version, key, kind, want.add)
	if err != nil {
		return false, nil, err
	}
	copied, err := walk(ctx, to, from.Version, key, kind, got.add)
	if err != nil || got.sum != want.sum {
		return false, nil, err
	}
	return true, original.missingFrom(copied), nil
}

// SameCore reports whether two values differ at most in what can change without a report from the
// server: the fields of a hash that expire, and the consumer groups of a stream.
func SameCore(ctx context.Context, from, to Server, key, kind string) (bool, error) {
	if kind != "hash" && kind != "stream" {
		return false, nil
	}
	from.coreOnly, to.coreOnly = true, true
	same, _, err := Compare(ctx, from, to, key, kind)
	return same, err
}

// digest adds up the hashes of steps, which makes their order irrelevant.
type digest struct {
	sum      Fingerprint
	position uint64
	record   []byte
}

func (d *digest) add(s step) error {
	if s.ordered {
		d.position++
	}
	words := s.args
	if s.identity != nil {
		words = s.identity
	}
	d.record = append(binary.AppendUvarint(d.record[:0], d.position), s.verb...)
	for _, word := range words {
		d.record = append(binary.BigEndian.AppendUint64(d.record, uint64(len(word))), word...)
	}
	hash := sha256.Sum256(d.record)
	for i := range d.sum {
		d.sum[i] += binary.BigEndian.Uint64(hash[8*i:])
	}
	return nil
}

// Loss names state that a copy by type leaves out, and says why. The value is usable without it.
type Loss string

const (
	consumerTimes       Loss = "the idle and inactive times of stream consumers, which no command can set"
	streamCounters      Loss = "the stream counters behind a group's lag, which the target's version lacks"
	excessReads         Loss = "the part of a group's entries-read above the stream's entries-added, which is no valid count"
	releasedState       Loss = `the release of pending entries by XNACK, which the target's version lacks (the consumer "" holds them)`
	releaseOrder        Loss = "the order in which XNACK released pending entries, which no command can read"
	idempotenceSettings Loss = "the IDMP settings of a stream, which the target's version lacks"
	idempotenceRecords  Loss = "the IDs and counts that XADD IDMP has recorded, which no command can copy"
	unknownState        Loss = "any state that the source's release has added to its type, since rcm does not know that release"
)

// Matters reports whether a copy with this loss is incomplete. Idle times do not count.
func (l Loss) Matters() bool { return l != consumerTimes }

// remainder is the state of a value that its steps leave out.
type remainder struct {
	losses []Loss
	seen   map[consumer]int64 // Unix milliseconds, or 0 if the server does not tell
}

type consumer struct{ group, name string }

func (r *remainder) add(loss Loss) {
	if !slices.Contains(r.losses, loss) {
		r.losses = append(r.losses, loss)
	}
}

func (r *remainder) addConsumer(c consumer, seen int64) {
	if r.seen == nil {
		r.seen = map[consumer]int64{}
	}
	r.seen[c] = seen
}

// missingFrom returns the state that a copy lacks. One that came as a dump usually has all of it.
func (r *remainder) missingFrom(copied remainder) []Loss {
	restored := r.timesKeptIn(copied)
	return slices.DeleteFunc(slices.Clone(r.losses), func(loss Loss) bool {
		if loss == consumerTimes || loss == releaseOrder { // a rebuilt copy has times and an order too, but not the original ones
			return restored
		}
		return slices.Contains(copied.losses, loss)
	})
}

// timesKeptIn reports whether a copy's consumers came from a dump. Rebuilding makes their times
// later, whereas a time that is earlier means that the consumer has polled the source since.
func (r *remainder) timesKeptIn(copied remainder) bool {
	for c, seen := range r.seen {
		if seen > 0 && copied.seen[c] > seen {
			return false
		}
	}
	return len(r.seen) > 0
}
