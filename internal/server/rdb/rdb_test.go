package rdb

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestChecksum(t *testing.T) {
	var sum Checksum
	_, _ = sum.Write([]byte("1234"))
	_, _ = sum.Write([]byte("56789"))
	if want := Checksum(0xe9c6d914c4b8d9ca); sum != want { // the check value of CRC-64/REDIS
		t.Fatalf("got %x, want %x", sum, want)
	}
}

func TestCheckFindsEveryCutAndFlip(t *testing.T) {
	paths, _ := filepath.Glob("../../../testdata/backup-v1/*.rdb")
	if len(paths) == 0 {
		t.Fatal("no RDB file in testdata")
	}
	file, err := os.ReadFile(paths[0])
	if err != nil {
		t.Fatal(err)
	}
	whole := func(file []byte) bool {
		layout, err := Inspect(bytes.NewReader(file))
		return err == nil && layout.Closed
	}
	if !whole(file) {
		t.Fatal("the whole file is refused")
	}
	for i := range file {
		flipped := bytes.Clone(file)
		flipped[i] ^= 0x40
		if whole(file[:i]) || whole(flipped) {
			t.Errorf("damage at byte %d goes unnoticed", i)
		}
	}
	if clear(file[len(file)-8:]); !whole(file) {
		t.Error("a file saved with rdbchecksum no is refused")
	}
}

func snapshotOf(body []byte, summed bool) []byte {
	file := slices.Concat([]byte("REDIS0011"), body, []byte{endOpcode})
	var sum Checksum
	if summed {
		_, _ = sum.Write(file)
	}
	return binary.LittleEndian.AppendUint64(file, uint64(sum))
}

func TestInspectNeverOverlooksWhatFollows(t *testing.T) {
	const falseEnd, command = "\xff\x00\x00\x00\x00\x00\x00\x00\x00", "*1\r\n$9\r\n"
	mark := strings.Repeat("5a", 20)
	rapid.Check(t, func(t *rapid.T) {
		// The padding puts the end on either side of a window's edge.
		padding := strings.Repeat("x", rapid.OneOf(rapid.Just(0), rapid.IntRange(255<<10-40, 255<<10), rapid.IntRange(256<<10-40, 256<<10)).Draw(t, "padding"))
		value, summed := rapid.SampledFrom([]string{"", "\xff12345678*", falseEnd + "*"}).Draw(t, "value"), rapid.Bool().Draw(t, "summed")
		snapshot := snapshotOf([]byte(padding+value), summed)
		inspect := func(rest string) (Layout, error) { return Inspect(strings.NewReader(string(snapshot) + rest)) }

		for _, rest := range []string{"", mark, mark + "Transfer finished with success.\n"} {
			sure := summed || !strings.HasPrefix(value, falseEnd)
			if got, err := inspect(rest); err != nil || !got.Closed || got.Alone != sure || got.Trailer != int64(len(rest)) {
				t.Fatalf("before %q: got %+v, %v", rest, got, err)
			}
		}
		for _, rest := range []string{"*", "#TS:1\r\n", command + falseEnd + "\r\n"} {
			if got, err := inspect(rest); err != nil || got.Closed || got.Alone || summed && got.End != int64(len(snapshot)) {
				t.Fatalf("before %q: got %+v, %v", rest, got, err)
			}
		}
		for _, rest := range []string{string(snapshot), mark + string(snapshot), "junk"} {
			if got, err := inspect(rest); err == nil && got.Alone {
				t.Fatalf("%.60q goes unnoticed", rest)
			}
		}
	})
}
