package backlog

import (
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

// Whatever the order of writes, scans and copies, a target that takes each batch's values as
// they were when it was taken ends up equal to the source.
func TestNoChangeIsLostAndNoKeyIsTakenTwice(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b, anyKey := New(1<<20), rapid.SampledFrom([]string{"", "a", "b", "c", "d"})
		source, target := map[string]int{}, map[string]int{}
		type copying struct {
			*Batch
			read map[string]int
		}
		var taken []copying
		begin := func(batch *Batch) {
			for _, other := range taken {
				if slices.ContainsFunc(batch.Keys, func(key string) bool { return slices.Contains(other.Keys, key) }) {
					t.Fatalf("%q and %q are taken together", batch.Keys, other.Keys)
				}
			}
			taken = append(taken, copying{batch, maps.Clone(source)})
		}
		finish := func(i int) {
			for _, key := range taken[i].Keys {
				target[key] = taken[i].read[key]
			}
			b.Done(taken[i].Batch)
			taken = slices.Delete(taken, i, i+1)
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				key := anyKey.Draw(t, "key")
				source[key]++
				b.Add([]byte(key))
			},
			"take": func(t *rapid.T) {
				if batch := b.Take(rapid.IntRange(1, 3).Draw(t, "most")); batch != nil {
					begin(batch)
				}
			},
			"scan":    func(t *rapid.T) { begin(b.Claim(rapid.SliceOfN(anyKey, 1, 3).Draw(t, "keys"))) },
			"unnamed": func(*rapid.T) { b.AddTaken() },
			"rush":    func(t *rapid.T) { b.Rush(rapid.Bool().Draw(t, "on")) },
			"finish": func(t *rapid.T) {
				if len(taken) == 0 {
					return
				}
				i := rapid.IntRange(0, len(taken)-1).Draw(t, "batch")
				if keys := taken[i].Keys; len(keys) > 0 && rapid.Bool().Draw(t, "big") {
					b.Postpone(keys[0], rapid.SampledFrom([]time.Duration{0, time.Hour}).Draw(t, "cost"))
				}
				finish(i)
			},
		})
		for len(taken) > 0 {
			finish(0)
		}
		b.Rush(true)
		for batch := b.Take(2); batch != nil; batch = b.Take(2) {
			begin(batch)
			finish(0)
		}
		maps.DeleteFunc(target, func(_ string, version int) bool { return version == 0 })
		if !maps.Equal(source, target) || b.Stats() != (Stats{}) || b.bytes != 0 {
			t.Fatalf("the source has %v and the target %v, with %+v and %d bytes left", source, target, b.Stats(), b.bytes)
		}
	})
}

func TestAFullBacklogStillTakesTheKeysThatItHas(t *testing.T) {
	b := New(2 * (KeyOverhead + 1))
	for _, step := range []struct {
		key  string
		fits bool
	}{{"a", true}, {"b", true}, {"c", false}, {"a", true}} {
		if b.Add([]byte(step.key)) != step.fits {
			t.Errorf("want %q to fit: %t", step.key, step.fits)
		}
	}
}

func TestABigKeyWaitsWithoutAgeingTheSmallOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(1 << 20)
		batch := b.Claim([]string{"big"})
		interval, _ := b.Postpone("big", time.Second)
		b.Add([]byte("big"))
		b.Done(batch)

		time.Sleep(interval - time.Second)
		if want := (Stats{Keys: 1, Age: interval - time.Second, BigCost: time.Second}); b.Take(10) != nil || b.Stats() != want {
			t.Fatalf("got %+v, want %+v and no batch", b.Stats(), want)
		}
		time.Sleep(time.Second)
		if b.Take(10) == nil {
			t.Fatal("the key is not due")
		}
	})
}
