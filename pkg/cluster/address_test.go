package cluster_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func anyAddress() *rapid.Generator[cluster.Address] {
	ip := func(size int) *rapid.Generator[string] {
		return rapid.Map(rapid.SliceOfN(rapid.Byte(), size, size), func(bytes []byte) string {
			address, _ := netip.AddrFromSlice(bytes)
			return address.String()
		})
	}
	host := rapid.OneOf(ip(4), ip(16), rapid.StringMatching(`[a-z0-9][a-zA-Z0-9._-]{0,20}`), rapid.Just("fe80::1%eth0"))
	return rapid.Custom(func(t *rapid.T) cluster.Address {
		return cluster.Address{Host: host.Draw(t, "host"), Port: rapid.IntRange(1, 65535).Draw(t, "port")}
	})
}

func TestEverySpellingOfAnAddressIsRead(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := anyAddress().Draw(t, "address")
		bare := fmt.Sprintf("%s:%d", want.Host, want.Port)
		for _, text := range []string{want.String(), bare, bare + "@16379"} {
			if got, err := cluster.ParseAddress(text); got != want || err != nil {
				t.Fatalf("%q is %v, %v", text, got, err)
			}
		}
	})
}

func TestWhatIsNoAddressIsRefusedWithoutItsPassword(t *testing.T) {
	for _, text := range []string{
		"", "host", "7000", ":7000", "host:", "host:0", "host:65536", "host:-1", "host:http", "::1", "[::1]", "[::1:7000", "a b:1", "a:1:2", "\x1b:1",
		"host:1@", "secret@host:1", "user:secret@host:1", "user:secret@7000",
	} {
		if got, err := cluster.ParseAddress(text); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

func TestAddressesSortAsPeopleExpect(t *testing.T) {
	var want []cluster.Address
	for text := range strings.FieldsSeq("10.0.0.2:900 10.0.0.2:7000 10.0.0.10:1 [::1]:1 1st.example:1 a.example:2 b.example:1") {
		address, err := cluster.ParseAddress(text)
		if err != nil {
			t.Fatal(err)
		}
		want = append(want, address)
	}
	rapid.Check(t, func(t *rapid.T) {
		got := rapid.Permutation(want).Draw(t, "addresses")
		if got = slices.SortedFunc(slices.Values(got), cluster.Address.Compare); !slices.Equal(got, want) {
			t.Fatalf("got %v", got)
		}
	})
}
