package copier

import (
	"os"
	"strconv"
	"testing"
)

func TestWrittenSetRemembersBeyondItsMemory(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	const keys = 2 * hashBuckets * blockBytes / 8
	set := newWrittenSet()
	for i := range keys {
		if err := set.add(3, strconv.Itoa(i)); err != nil {
			t.Fatal(err)
		}
	}
	if set.size == 0 {
		t.Fatal("nothing was spilled")
	}
	for i := 0; i < 2*keys; i += 997 {
		for _, db := range []int{3, 4} {
			if got, err := set.has(db, strconv.Itoa(i)); err != nil || got != (db == 3 && i < keys) {
				t.Fatalf("has(%d, %d) = %t, %v", db, i, got, err)
			}
		}
	}
	set.close()
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}
