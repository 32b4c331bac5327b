package content

import (
	"cmp"
	"context"
	"math"
	"strconv"
)

func (w *walker) array(ctx context.Context) {
	const lastIndex uint64 = math.MaxUint64 - 1
	index := func(n uint64) string { return strconv.FormatUint(n, 10) }
	for start, more := uint64(0), true; more && w.err == nil; {
		elements := w.ask(ctx, "ARSCAN", w.key, index(start), index(lastIndex), "LIMIT", strconv.Itoa(w.count)).Items()
		bytes := 0
		for _, element := range elements {
			pair := element.Strings()
			w.emit(step{verb: "ARMSET", args: pair})
			at, _ := strconv.ParseUint(pair[0], 10, 64) // servers print nothing else
			start, bytes = at+1, bytes+size(pair)
		}
		more = len(elements) == w.count && start <= lastIndex
		w.resizeChunk(len(elements), bytes)
	}
	// ARNEXT answers with a null once the cursor is past the last index.
	w.emit(step{verb: "ARSEEK", args: []string{cmp.Or(w.ask(ctx, "ARNEXT", w.key).Text(), index(lastIndex+1))}})
}
