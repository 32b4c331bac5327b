package connect

import (
	"fmt"
	"strings"
	"testing"
)

func TestTheSourceOfAnImportIsReadAsMeant(t *testing.T) {
	for from, want := range map[string]string{ //nolint:gosec // the passwords are made up
		"a:1/":                              "[a:1]",
		"localhost":                         "[localhost:6379]",
		":7001":                             "[127.0.0.1:7001]",
		"redis://a:1?db=2":                  "[a:1] db 2",
		"redis://a:1/2/":                    "[a:1] db 2",
		"a:1,defaultDatabase=2":             "[a:1] db 2",
		"redis-sentinel://a,b:2/cache?db=2": "[a:26379 b:2] cache db 2",
		"redis-sentinel://:pw@:1/cache/2":   "[127.0.0.1:1] cache db 2",
		"redis-sentinel://a/cache?x=1":      "query may only have",
		"dump.rdb":                          "file",
		"backups/monday":                    "file",
		"dump.rbd":                          `there is no file "dump.rbd"`,
		"a:1/2":                             "is not an address",
	} {
		origin, database, err := new(Flags).Origin("--from", from, nil)
		got := strings.TrimSpace(fmt.Sprint(origin.Addresses, " ", origin.Master))
		if database != nil {
			got += fmt.Sprint(" db ", *database)
		}
		if origin.File {
			got = "file"
		}
		if got != want && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("%s: got %s, %v; want %s", from, got, err, want)
		}
	}
}
