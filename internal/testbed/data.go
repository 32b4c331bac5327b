package testbed

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Client returns a cluster client, as an application would have.
func (c *Cluster) Client() *redis.ClusterClient { return c.newClient(c.clientOptions()) }

// directClient goes past the proxies. The proxy of a stopped server still accepts
// connections, and go-redis reads the slot map again only when one is refused.
func (c *Cluster) directClient() *redis.ClusterClient {
	direct := map[string]string{}
	for _, server := range c.Nodes() {
		direct[server.Addr()] = server.listen.String()
	}
	options := c.clientOptions()
	options.NewClient = func(node *redis.Options) *redis.Client {
		node.Addr = cmp.Or(direct[node.Addr], node.Addr)
		return redis.NewClient(node)
	}
	return c.newClient(options)
}

func (c *Cluster) newClient(options *redis.ClusterOptions) *redis.ClusterClient {
	client := redis.NewClusterClient(options)
	c.t.Cleanup(func() { Must(c.t, client.Close()) })
	return client
}

func (c *Cluster) clientOptions() *redis.ClusterOptions {
	spec := c.Masters[0].spec
	return &redis.ClusterOptions{
		Addrs: Addrs(c.Members()...), Username: spec.User, Password: spec.Password, TLSConfig: spec.TLS.clientConfig(), ConnMaxIdleTime: longestIdle,
		Protocol: 2, DisableIdentity: true, MaxRedirects: 16, ReadTimeout: MaxWait,
	}
}

// Value returns what Load stores under key:i.
func Value(i, size int) string {
	// Digits of a running hash, so that servers cannot compress the value away.
	value, state := make([]byte, 0, size+13), uint64(i)
	for len(value) < size {
		state = state*6364136223846793005 + 1442695040888963407
		value = strconv.AppendUint(value, state, 36)
	}
	return string(value[:size])
}

// Load stores count strings of the given size, named key:0, key:1 and so on.
func (c *Cluster) Load(count, size int) { c.LoadNamed("key:", count, size) }

// LoadNamed is Load with another prefix, which may hold a hash tag.
func (c *Cluster) LoadNamed(prefix string, count, size int) {
	c.t.Helper()
	for _, owner := range c.Owners() {
		owner.load(prefix, count, size, owner.Slots())
	}
}

// Load is [Cluster.Load] for a standalone server.
func (s *Server) Load(count, size int) { s.load("key:", count, size, cluster.AllSlots()) }

func (s *Server) load(prefix string, count, size int, slots cluster.SlotSet) {
	s.t.Helper()
	ctx, pipeline := context.Background(), s.Pipeline()
	for i := range count {
		if key := prefix + strconv.Itoa(i); slots.Has(cluster.KeySlot(key)) {
			pipeline.Set(ctx, key, Value(i, size), 0)
		}
		if pipeline.Len() == 2000 || i == count-1 {
			_, err := pipeline.Exec(ctx)
			Must(s.t, err)
		}
	}
}

// Keys returns the number of keys that the slot owners hold in database 0.
func (c *Cluster) Keys() int64 {
	var total int64
	for _, owner := range c.Owners() {
		count, err := owner.DBSize(context.Background()).Result()
		Must(c.t, err)
		total += count
	}
	return total
}

// KeyIn returns a key's name that falls into the given slot.
func KeyIn(slot cluster.Slot, suffix string) string { return keyname.InSlot(slot, suffix) }

// LoadEveryType stores several keys of each type, with and without a TTL, and
// with binary and empty names.
func LoadEveryType(t testing.TB, client redis.UniversalClient) {
	t.Helper()
	ctx, pipeline := t.Context(), client.Pipeline()
	pipeline.Set(ctx, "", "the empty name", 0)
	for i := range 40 {
		name := func(kind string) string { return fmt.Sprintf("%s:\x00\xff\r\n %d", kind, i) }
		pipeline.Set(ctx, name("string"), "\x00binary\xfe"+Value(i, i*50), 0)
		for n := range 1 + i*i/4 { // from compact encodings to full ones
			item := Value(n, 1+i*2)
			pipeline.RPush(ctx, name("list"), item)
			pipeline.SAdd(ctx, name("set"), item)
			pipeline.HSet(ctx, name("hash"), item, n)
			pipeline.ZAdd(ctx, name("zset"), redis.Z{Score: float64(n) / 3, Member: item})
			pipeline.XAdd(ctx, &redis.XAddArgs{Stream: name("stream"), ID: fmt.Sprint(n+1, "-1"), Values: []string{"item", item}})
		}
		pipeline.XGroupCreate(ctx, name("stream"), "readers", "0")
		if i%2 == 0 {
			for _, kind := range []string{"string", "list", "set", "hash", "zset", "stream"} {
				pipeline.Expire(ctx, name(kind), time.Hour)
			}
		}
	}
	_, err := pipeline.Exec(ctx)
	Must(t, err)
}

// Contents maps each key to a description of its type, its value and whether it expires.
type Contents map[string]string

// Contents reads every key from the slot owners. A key that a client could not
// reach, or that stands twice, fails the test.
func (c *Cluster) Contents() Contents {
	c.t.Helper()
	contents, err := ReadContents(c.Owners()...) // a stray key is answered with MOVED
	Must(c.t, err)
	return contents
}

// Contents reads every key in database 0.
func (s *Server) Contents() Contents {
	s.t.Helper()
	contents, err := ReadContents(s)
	Must(s.t, err)
	return contents
}

// ReadContents reads every key in database 0 of the servers. It may fail while keys change.
func ReadContents(servers ...*Server) (Contents, error) {
	contents := Contents{}
	for _, s := range servers {
		keys, err := s.Client.Keys(context.Background(), "*").Result()
		if err != nil {
			return nil, err
		}
		for chunk := range slices.Chunk(keys, 2000) {
			if err := s.read(chunk, contents); err != nil {
				return nil, err
			}
		}
	}
	return contents, nil
}

func (s *Server) read(keys []string, into Contents) error {
	ctx, pipeline := context.Background(), s.Pipeline()
	kinds, ttls, values := make([]*redis.StatusCmd, len(keys)), make([]*redis.Cmd, len(keys)), make([]*redis.Cmd, len(keys))
	for i, key := range keys {
		kinds[i], ttls[i] = pipeline.Type(ctx, key), pipeline.Do(ctx, "PTTL", key)
	}
	if _, err := pipeline.Exec(ctx); err != nil {
		return err
	}
	for i, key := range keys {
		command := readCommand(kinds[i].Val(), key)
		if command == nil {
			return fmt.Errorf("cannot read %q, of the type %s", key, kinds[i].Val())
		}
		values[i] = pipeline.Do(ctx, command...)
	}
	if _, err := pipeline.Exec(ctx); err != nil {
		return err
	}
	for i, key := range keys {
		kind := kinds[i].Val()
		into[key] = kind + " expires:" + strconv.FormatBool(ttls[i].Val().(int64) >= 0) + " " + canonical(kind, values[i])
		if kind != "stream" {
			continue
		}
		groups, err := s.Do(ctx, "XINFO", "GROUPS", key).Slice()
		if err != nil {
			return err
		}
		for _, group := range groups {
			into[key] += fmt.Sprint(group.([]any)[:8]) // later fields vary by version
		}
	}
	return nil
}

func readCommand(kind, key string) []any {
	switch kind {
	case "string":
		return []any{"GET", key}
	case "list":
		return []any{"LRANGE", key, 0, -1}
	case "set":
		return []any{"SMEMBERS", key}
	case "hash":
		return []any{"HGETALL", key}
	case "zset":
		return []any{"ZRANGE", key, 0, -1, "WITHSCORES"}
	case "stream":
		return []any{"XRANGE", key, "-", "+"}
	}
	return nil
}

// canonical leaves out what depends on the encoding or the version: the order
// in sets and hashes, and the digits of scores.
func canonical(kind string, value *redis.Cmd) string {
	if text, ok := value.Val().(string); ok {
		return strconv.Quote(text)
	}
	items, _ := value.StringSlice()
	switch kind {
	case "hash":
		var pairs []string
		for pair := range slices.Chunk(items, 2) {
			pairs = append(pairs, fmt.Sprintf("%q", pair))
		}
		items = pairs
		fallthrough
	case "set":
		slices.Sort(items)
	case "zset":
		for i := 1; i < len(items); i += 2 {
			score, _ := strconv.ParseFloat(items[i], 64)
			items[i] = fmt.Sprint(score)
		}
	default:
		return fmt.Sprintf("%q", value.Val())
	}
	return fmt.Sprintf("%q", items)
}

// Expect fails the test unless got has exactly these contents.
func (want Contents) Expect(t testing.TB, got Contents) {
	t.Helper()
	Must(t, want.Compare(got))
}

// Compare fails unless got has exactly these contents.
func (want Contents) Compare(got Contents) error {
	var faults []string
	for key, value := range want {
		if got[key] != value {
			faults = append(faults, fmt.Sprintf("%q is %.80q, want %.80q", key, got[key], value))
		}
	}
	for key := range got {
		if want[key] == "" {
			faults = append(faults, fmt.Sprintf("%q should not be there", key))
		}
	}
	if len(faults) > 0 {
		return fmt.Errorf("%d of %d keys differ:\n%s", len(faults), len(want), strings.Join(faults[:min(len(faults), 10)], "\n"))
	}
	return nil
}
