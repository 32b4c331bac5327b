package transfer

import (
	"os"
	"strconv"
	"testing"
)

func TestLedgerRemembersBeyondItsMemory(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	const keys = 2 * ledgerBuckets * ledgerBlock / 8
	l := newLedger()
	for i := range keys {
		if err := l.add(3, strconv.Itoa(i)); err != nil {
			t.Fatal(err)
		}
	}
	if l.size == 0 {
		t.Fatal("nothing was spilled")
	}
	for i := 0; i < 2*keys; i += 997 {
		for _, db := range []int{3, 4} {
			if got, err := l.has(db, strconv.Itoa(i)); err != nil || got != (db == 3 && i < keys) {
				t.Fatalf("has(%d, %d) = %t, %v", db, i, got, err)
			}
		}
	}
	l.close()
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}
