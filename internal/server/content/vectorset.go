package content

import (
	"context"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// vectorSet describes a vector set without its search graph, which differs between equal sets.
// The steps serve only to compare: VADD would normalize and quantize the vectors again.
func (w *walker) vectorSet(ctx context.Context) {
	info := w.ask(ctx, "VINFO", w.key).Fields()
	settings := []string{info["quant-type"].Text()}
	for _, name := range []string{"vector-dim", "projection-input-dim", "hnsw-m"} {
		settings = append(settings, strconv.FormatInt(info[name].Int(), 10))
	}
	w.emit(step{verb: "VINFO", args: settings})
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
		var reads []cluster.Command
		for _, name := range chunk {
			reads = append(reads, cluster.Command{"VEMB", w.key, name, "RAW"}, cluster.Command{"VGETATTR", w.key, name})
		}
		replies, bytes := w.server.Run(ctx, reads...), 0
		w.err = replies.Err()
		for i, name := range chunk {
			const firstNumber = 2 // after the quantization and the vector's bytes
			vector := replies[2*i].Strings()
			for n := firstNumber; n < len(vector); n++ {
				vector[n] = canonicalFloat(vector[n])
			}
			args := slices.Concat([]string{name, replies[2*i+1].Text()}, vector)
			w.emit(step{verb: "VEMB", args: args})
			bytes += size(args)
		}
		names = names[len(chunk):]
		w.resizeChunk(len(chunk), bytes)
	}
}
