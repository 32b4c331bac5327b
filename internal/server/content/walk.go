// Package content reads a value a chunk at a time, through the ordinary commands of its type. That
// can copy or compare a value of any size between any two servers.
package content

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	chunkBytes         = 256 << 10
	chunkElements      = 1000
	firstChunkElements = 16
	// Under a limit on replies, each element counts as this large, since large ones may follow small ones.
	largeElement = 128 << 10
)

// Server is where a value lives.
type Server struct {
	Run     func(context.Context, ...cluster.Command) cluster.Replies
	Version cluster.Version
	// MaxReply, if set, is a size that replies should stay below. Both sides of a comparison need the same.
	MaxReply int64
	Large    bool // the value is, so its elements may be too

	coreOnly bool // see [SameCore]
}

// A step is a command, without its key, that rebuilds one element of a value.
type step struct {
	verb     string   // the words before the key
	args     []string // the words after it
	identity []string // what to compare in place of args, if equal values can have different ones
	ordered  bool     // its position among the steps matters
}

// walker turns a value into steps. Its first failure ends the walk.
type walker struct {
	server Server
	peer   cluster.Version // of the server that the value is copied to or compared with
	key    string
	visit  func(step) error
	count  int // how many elements to ask for next
	rest   remainder
	err    error

	chunkBytes, maxCount int
}

// walks has the types whose steps rebuild a value.
var walks = map[string]func(*walker, context.Context){
	"string": (*walker).text,
	"list":   (*walker).list,
	"set":    (*walker).set,
	"zset":   (*walker).sortedSet,
	"hash":   (*walker).hash,
	"stream": (*walker).stream,
	"array":  (*walker).array,
}

// Readable reports whether values of a TYPE can be read in chunks and rebuilt. Those of modules cannot.
func Readable(kind string) bool { return walks[kind] != nil }

// ErrOpaque means that a value can be read only as a dump.
var ErrOpaque = errors.New("the value can be read only as a dump")

// walk visits the steps of a value, and returns the state that they leave out.
func walk(ctx context.Context, server Server, peer cluster.Version, key, kind string, visit func(step) error) (remainder, error) {
	w := &walker{server: server, peer: peer, key: key, visit: visit, chunkBytes: chunkBytes, maxCount: chunkElements}
	if limit := server.MaxReply; limit > 0 {
		w.chunkBytes, w.maxCount = int(min(limit/4, chunkBytes)), int(max(1, min(limit/largeElement, chunkElements)))
	}
	w.resetChunk()
	switch {
	case Readable(kind):
		walks[kind](w, ctx)
	case kind == "vectorset":
		w.vectorSet(ctx)
	default:
		w.err = ErrOpaque
	}
	return w.rest, w.err
}

// shared reports whether both servers have a feature, so that its state is copied and compared.
func (w *walker) shared(feature compat.Feature) bool {
	return feature.In(w.server.Version) && feature.In(w.peer)
}

func (w *walker) ask(ctx context.Context, command ...string) (reply cluster.Reply) {
	if w.err == nil {
		reply = w.server.Run(ctx, command)[0]
		w.err = reply.Err
	}
	return reply
}

func (w *walker) emit(s step) {
	if w.err == nil {
		w.err = w.visit(s)
	}
}

// add emits a step that is compared as it is, and in any order.
func (w *walker) add(verb string, args ...string) { w.emit(step{verb: verb, args: args}) }

func (w *walker) resetChunk() {
	if w.count = min(firstChunkElements, w.maxCount); w.server.Large {
		w.count = 1
	}
}

func (w *walker) resizeChunk(elements, bytes int) {
	fitting := int64(w.chunkBytes) * int64(elements) / int64(bytes+1)
	w.count = max(1, int(min(fitting, int64(4*w.count), int64(w.maxCount))))
}

func size(words []string) int { return list.Sum(words, func(word string) int { return len(word) }) }

func (w *walker) text(ctx context.Context) {
	for start, more := 0, true; more && w.err == nil; start += w.chunkBytes {
		chunk := w.ask(ctx, "GETRANGE", w.key, strconv.Itoa(start), strconv.Itoa(start+w.chunkBytes-1)).Text()
		s := step{verb: "APPEND", args: []string{chunk}, ordered: true}
		if start == 0 {
			s.identity = hyperLogLog(chunk)
		}
		w.emit(s)
		more = len(chunk) == w.chunkBytes
	}
}

// byIndex pages through LRANGE or ZRANGE, whose elements are width words long.
func (w *walker) byIndex(ctx context.Context, verb string, options []string, width int, each func([]string)) {
	for start, more := 0, true; more && w.err == nil; {
		words := w.ask(ctx, append([]string{verb, w.key, strconv.Itoa(start), strconv.Itoa(start + w.count - 1)}, options...)...).Strings()
		for element := range slices.Chunk(words, width) {
			each(element)
		}
		start, more = start+w.count, len(words) == w.count*width
		w.resizeChunk(len(words)/width, size(words))
	}
}

func (w *walker) byCursor(ctx context.Context, verb string, width int, each func(page []string)) {
	for cursor, more := "0", true; more && w.err == nil; more = cursor != "0" {
		reply := w.ask(ctx, verb, w.key, cursor, "COUNT", strconv.Itoa(w.count)).Items()
		if len(reply) != 2 {
			return
		}
		cursor = reply[0].Text()
		if words := reply[1].Strings(); len(words) > 0 {
			each(words)
			w.resizeChunk(len(words)/width, size(words))
		}
	}
}

func (w *walker) list(ctx context.Context) {
	w.byIndex(ctx, "LRANGE", nil, 1, func(item []string) { w.emit(step{verb: "RPUSH", args: item, ordered: true}) })
}

func (w *walker) sortedSet(ctx context.Context) {
	w.byIndex(ctx, "ZRANGE", []string{"WITHSCORES"}, 2, func(pair []string) {
		member, score := pair[0], pair[1]
		w.emit(step{verb: "ZADD", args: []string{score, member}, identity: []string{canonicalFloat(score), member}})
	})
}

// canonicalFloat is needed because servers print a number with different digits, and only some keep -0.
func canonicalFloat(text string) string {
	number, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return text
	}
	return strconv.FormatFloat(number+0, 'g', -1, 64)
}

func (w *walker) set(ctx context.Context) {
	w.byCursor(ctx, "SSCAN", 1, func(members []string) {
		for member := range slices.Chunk(members, 1) {
			w.add("SADD", member...)
		}
	})
}

func (w *walker) hash(ctx context.Context) {
	w.byCursor(ctx, "HSCAN", 2, func(words []string) {
		pairs := slices.Collect(slices.Chunk(words, 2))
		var expiries []cluster.Reply
		if compat.HashFieldTTLs.In(w.server.Version) {
			names := list.Map(pairs, func(pair []string) string { return pair[0] })
			expiries = w.ask(ctx, append([]string{"HPEXPIRETIME", w.key, "FIELDS", strconv.Itoa(len(names))}, names...)...).Items()
		}
		const permanent = -1
		expires := func(i int) bool { return i < len(expiries) && expiries[i].Int() != permanent }
		for i, pair := range pairs {
			if !w.server.coreOnly || !expires(i) {
				w.add("HSET", pair...)
			}
		}
		for i, pair := range pairs {
			if !w.server.coreOnly && expires(i) { // a field that has gone since HSCAN gets a time in the past
				w.add("HPEXPIREAT", strconv.FormatInt(max(expiries[i].Int(), 1), 10), "FIELDS", "1", pair[0])
			}
		}
	})
}

func (w *walker) array(ctx context.Context) {
	const lastIndex uint64 = math.MaxUint64 - 1
	index := func(n uint64) string { return strconv.FormatUint(n, 10) }
	for start, more := uint64(0), true; more && w.err == nil; {
		elements := w.ask(ctx, "ARSCAN", w.key, index(start), index(lastIndex), "LIMIT", strconv.Itoa(w.count)).Items()
		bytes := 0
		for _, element := range elements {
			pair := element.Strings()
			w.add("ARMSET", pair...)
			at, _ := strconv.ParseUint(pair[0], 10, 64) // a server prints only valid numbers
			start, bytes = at+1, bytes+size(pair)
		}
		more = len(elements) == w.count && start <= lastIndex
		w.resizeChunk(len(elements), bytes)
	}
	// ARNEXT answers with a null once the cursor is past the last index.
	w.add("ARSEEK", cmp.Or(w.ask(ctx, "ARNEXT", w.key).Text(), index(lastIndex+1)))
}

// vectorSet describes a vector set without its search graph, which differs between equal sets.
// The steps serve only to compare: VADD would normalize and quantize the vectors again.
func (w *walker) vectorSet(ctx context.Context) {
	info := w.ask(ctx, "VINFO", w.key).Fields()
	number := func(name string) string { return strconv.FormatInt(info[name].Int(), 10) }
	w.add("VINFO", info["quant-type"].Text(), number("vector-dim"), number("projection-input-dim"), number("hnsw-m"))
	if w.err == nil {
		if w.vectorsInOrder(ctx); cluster.Unavailable(w.err) {
			w.err = nil
			w.vectorsAtOnce(ctx, info["size"].Int())
		}
	}
	if cluster.Unavailable(w.err) {
		w.err = ErrOpaque
	}
}

func (w *walker) vectorsInOrder(ctx context.Context) {
	for start, more := "-", true; more && w.err == nil; {
		count := max(2, w.count) // so that no page ends at the empty name, which cannot be a bound
		names := w.ask(ctx, "VRANGE", w.key, start, "+", strconv.Itoa(count)).Strings()
		if more = len(names) == count; more {
			start = "(" + names[count-1]
		}
		w.vectors(ctx, names)
	}
}

// vectorsAtOnce is for a server without VRANGE, which can list the names only all together.
func (w *walker) vectorsAtOnce(ctx context.Context, elements int64) {
	const mostNames = 100_000
	if elements > mostNames {
		w.err = ErrOpaque
		return
	}
	w.vectors(ctx, w.ask(ctx, "VRANDMEMBER", w.key, strconv.Itoa(mostNames)).Strings())
}

func (w *walker) vectors(ctx context.Context, names []string) {
	for len(names) > 0 && w.err == nil {
		chunk := names[:min(w.count, len(names))]
		reads := list.FlatMap(chunk, func(name string) []cluster.Command {
			return []cluster.Command{{"VEMB", w.key, name, "RAW"}, {"VGETATTR", w.key, name}}
		})
		replies, bytes := w.server.Run(ctx, reads...), 0
		w.err = replies.Err()
		for i, name := range chunk {
			const firstNumber = 2 // after the quantization and the vector's bytes
			vector := replies[2*i].Strings()
			for n := firstNumber; n < len(vector); n++ {
				vector[n] = canonicalFloat(vector[n])
			}
			args := slices.Concat([]string{name, replies[2*i+1].Text()}, vector)
			w.add("VEMB", args...)
			bytes += size(args)
		}
		names = names[len(chunk):]
		w.resizeChunk(len(chunk), bytes)
	}
}
