package rdb

import (
	"maps"
	"strings"
	"testing"
)

func TestReadPreamble(t *testing.T) {
	body := "\xfa\x05ctime\xc2\x00\xe1\xf5\x05" + "\xfa\x07repl-id\xc3\x02\x28zz" + "\xfa\x0brepl-offset\x0a5000000000" + "\xfa\x04bits\xc0\x40" +
		"\xf5\x41\x00" + strings.Repeat("f", 256) + "\xf5\x80\x00\x01\x00\x00" + strings.Repeat("f", 1<<16) + "\xf3"
	want := map[string]int64{"ctime": 100_000_000, "repl-offset": 5_000_000_000, "bits": 64}
	for header, importing := range map[string]bool{"VALKEY080": true, "REDIS0013": false} {
		if got := readPreamble(strings.NewReader(header + body)); !maps.Equal(got.Aux, want) || got.Importing != importing {
			t.Errorf("%s: got %+v", header, got)
		}
	}
}
