package follow

import (
	"fmt"
	"testing"
)

func TestANameFilterForgetsNothingAndMistakesLittle(t *testing.T) {
	const count = 100_000
	f, mistakes := newNameFilter(count), 0
	for i := range count {
		f.add([]string{fmt.Sprint("ours:", i)})
	}
	for i := range count {
		if !f.mayHave(fmt.Sprint("ours:", i)) {
			t.Fatalf("name %d is forgotten", i)
		}
		if f.mayHave(fmt.Sprint("theirs:", i)) {
			mistakes++
		}
	}
	if mistakes > count/100 {
		t.Errorf("%d of %d other names are taken for its own", mistakes, count)
	}
}
