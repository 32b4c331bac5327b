// Package textfile reads text files in UTF-8 or UTF-16, with or without a byte order mark.
package textfile

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// Read returns a file's text: [ReadRaw], then [Decode].
func Read(ctx context.Context, path string, limit int64) ([]byte, error) {
	raw, err := ReadRaw(ctx, path, limit)
	if err != nil {
		return nil, err
	}
	return Decode(raw)
}

// ReadRaw returns the bytes of a file, pipe or device, and refuses more than limit of them.
func ReadRaw(ctx context.Context, path string, limit int64) ([]byte, error) {
	type outcome struct {
		raw []byte
		err error
	}
	// Nothing can interrupt the opening of a pipe, so the read is abandoned when ctx ends.
	done := make(chan outcome, 1)
	go func() {
		raw, err := readAtMost(path, limit)
		done <- outcome{raw, err}
	}()
	select {
	case o := <-done:
		return o.raw, o.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func readAtMost(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, limit+1))
	if int64(len(raw)) > limit {
		return nil, fmt.Errorf("%s is larger than %s, the limit for this kind of file", path, phrase.Bytes(limit))
	}
	return raw, err
}

// Decode drops a byte order mark, and turns UTF-16 into UTF-8. Other bytes stay
// as they are.
func Decode(raw []byte) ([]byte, error) {
	// Without a mark, UTF-16 shows as a zero in its first character.
	fallback := transform.Transformer(transform.Nop)
	switch bytes.IndexByte(raw, 0) {
	case 0:
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	case 1:
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(fallback), raw)
	return text, err
}
