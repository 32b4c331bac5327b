package rdb

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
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
	whole := func(file []byte) bool { return check(bytes.NewReader(file), int64(len(file))) == nil }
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
