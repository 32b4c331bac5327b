package backup

import (
	"bytes"
	"io"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestCopyUntilFindsTheMarkAcrossReads(t *testing.T) {
	mark := []byte("0123456789abcdef0123456789abcdef01234567")
	rapid.Check(t, func(t *rapid.T) {
		data := slices.Concat(rapid.SliceOf(rapid.Byte()).Draw(t, "data"), mark[:rapid.IntRange(0, 39).Draw(t, "false start")], []byte{0xff})
		stream := slices.Concat(data, mark, []byte("*1\r\n$4\r\nPING\r\n"))
		end := rapid.IntRange(0, len(stream)).Draw(t, "end")
		var reads []io.Reader
		for piece := range slices.Chunk(stream[:end], rapid.IntRange(1, 100).Draw(t, "read size")) {
			reads = append(reads, bytes.NewReader(piece))
		}
		var got bytes.Buffer
		err := copyUntil(&got, io.MultiReader(reads...), mark)
		if whole := end >= len(data)+len(mark); whole != (err == nil) || whole && !bytes.Equal(got.Bytes(), data) {
			t.Fatalf("got %q, %v", got.Bytes(), err)
		}
	})
}
