package content

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// UnfitError says why the target cannot hold a value.
type UnfitError string

func (e UnfitError) Error() string { return string(e) }

// Draft is a new temporary key on the target, in which a value is rebuilt.
type Draft struct {
	Key         string
	Version     cluster.Version // of its server
	MaxArgument int64
	// Write runs a chunk of commands, and is told how many elements and bytes they hold.
	Write func(ctx context.Context, commands []cluster.Command, elements, bytes int) error
}

// Rebuild copies a value into the draft, and returns the state that it has left out.
func Rebuild(ctx context.Context, from Server, key, kind string, draft Draft) ([]Loss, error) {
	if !Readable(kind) {
		return nil, UnfitError(fmt.Sprintf("the target does not take its dump, and rcm cannot copy the type %s in any other way", kind))
	}
	var commands []cluster.Command
	var elements, bytes int
	flush := func() error {
		if elements == 0 {
			return nil
		}
		err := draft.Write(ctx, commands, elements, bytes)
		commands, elements, bytes = nil, 0, 0
		if compat.Is(err, compat.UnknownCommand) {
			return UnfitError("the target lacks a command that is needed to build a value of the type " + kind)
		}
		return err
	}
	rest, err := walk(ctx, from, draft.Version, key, kind, func(s step) error {
		if err := draft.check(s); err != nil {
			return err
		}
		takesMany := slices.Contains([]string{"RPUSH", "SADD", "ZADD", "HSET", "ARMSET"}, s.verb)
		if last := len(commands) - 1; last >= 0 && commands[last][0] == s.verb && takesMany {
			commands[last] = append(commands[last], s.args...)
		} else {
			commands = append(commands, draft.command(s))
		}
		if elements, bytes = elements+1, bytes+size(s.args); elements < chunkElements && bytes < chunkBytes {
			return nil
		}
		return flush()
	})
	if err != nil {
		return nil, err
	}
	if !compat.Known(from.Version) || compat.Newer(from.Version) {
		rest.add(unknownState)
	}
	return rest.losses, flush()
}

func (d Draft) check(s step) error {
	if s.verb == "HPEXPIREAT" && !compat.HashFieldTTLs.In(d.Version) {
		return UnfitError(fmt.Sprintf("some of its fields expire, which %s cannot do", d.Version))
	}
	for _, arg := range s.args {
		if int64(len(arg)) > d.MaxArgument {
			return UnfitError(fmt.Sprintf("an element of %d bytes is larger than the target's proto-max-bulk-len or query buffer", len(arg)))
		}
	}
	return nil
}

func (d Draft) command(s step) cluster.Command {
	if s.verb == createConsumer && !compat.CreateConsumer.In(d.Version) {
		// Reading a consumer's empty history creates it.
		return cluster.Command{"XREADGROUP", "GROUP", s.args[0], s.args[1], "STREAMS", d.Key, "0"}
	}
	return slices.Concat(strings.Fields(s.verb), []string{d.Key}, s.args)
}

// Fingerprint is equal for equal values, however their servers encode them.
type Fingerprint [sha256.Size / 8]uint64

// Identify returns a value's fingerprint, without the state of a stream that only some versions have.
// A value that can be read only as a dump gets the dump's, which can differ between equal values.
func Identify(ctx context.Context, server Server, key, kind string) (Fingerprint, error) {
	var value, dump digest
	if _, err := walk(ctx, server, cluster.Version{}, key, kind, value.add); !errors.Is(err, ErrOpaque) {
		return value.sum, err
	}
	reply := server.Run(ctx, []string{"DUMP", key})[0]
	_ = dump.add(step{args: []string{rdb.Body(reply.Text())}}) // it cannot fail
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

// missingFrom returns the state that a copy lacks. One that came as a dump usually has all of it.
func (r *remainder) missingFrom(copied remainder) []Loss {
	restored := r.timesKeptIn(copied)
	return list.Filter(r.losses, func(loss Loss) bool {
		if loss == consumerTimes || loss == releaseOrder { // a rebuilt copy has times and an order too, but not the original ones
			return !restored
		}
		return !slices.Contains(copied.losses, loss)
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
