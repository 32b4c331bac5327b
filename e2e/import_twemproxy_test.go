package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/internal/transfer/source/twemproxy"
)

func TestImportFromTwemproxy(t *testing.T) {
	t.Parallel()
	binary, err := exec.LookPath("nutcracker")
	if err != nil {
		binary = "/usr/sbin/nutcracker"
	}
	const password = "pool-secret"
	dir, c := t.TempDir(), newReceiver(t, testbed.Spec{})
	socket := filepath.Join(dir, "redis.sock")
	backends := testbed.StartSeveral(t, 3, testbed.Spec{Standalone: true, Password: password})
	backends = append(backends, testbed.Start(t, testbed.Spec{Standalone: true, Password: password, Config: []string{"unixsocket " + socket}}))

	// The names are out of order, and of different lengths, because the proxy sorts them.
	servers := fmt.Sprintf("  servers:\n   - %s:3 zürich\n   - %s:1\n   - %s:7 b\n   - %s:2\n", backends[0], backends[1], backends[2], socket)
	ports, config := map[string]int{}, ""
	addPool := func(name, settings string) {
		ports[name] = testbed.Port(t)
		config += fmt.Sprintf("%s:\n  listen: 127.0.0.1:%d\n  redis: true\n  redis_auth: %s\n%s%s", name, ports[name], password, settings, servers)
	}
	var hashed []string
	for _, hash := range twemproxy.Hashes() {
		for _, distribution := range []string{"ketama", "modula"} {
			hashed = append(hashed, hash+"-"+distribution)
			addPool(hash+"-"+distribution, fmt.Sprintf("  hash: %s\n  distribution: %s\n  hash_tag: \"<>\"\n", hash, distribution))
		}
	}
	addPool("ejecting", "  auto_eject_hosts: true\n")
	addPool("numbered", "  redis_db: 2\n")
	addPool("random", "  distribution: random\n")
	path := filepath.Join(dir, "nutcracker.yml")
	testbed.Must(t, os.WriteFile(path, []byte(config), 0o600))
	proxy := newProcess(t, binary, "-c", path, "-a", "127.0.0.1", "-s", fmt.Sprint(testbed.Port(t))).start()
	defer func() {
		testbed.Must(t, proxy.Process.Kill())
		proxy.wait()
	}()

	keys := []string{"<>", "a<>b", "<open", "shut>"}
	for i := range 100 {
		keys = append(keys, fmt.Sprint("key:", i), fmt.Sprintf("%sé日本%d\xff", strings.Repeat("x", i%29), i), fmt.Sprintf("user<ü%d>name", i))
	}
	// fill leaves a stale copy of every key on every backend, and then writes
	// the live ones through the proxy.
	fill := func(t *testing.T, pool string, stale bool) {
		t.Helper()
		for _, backend := range backends {
			backend.Must("FLUSHALL")
			if stale {
				testbed.Must(t, backend.MSet(t.Context(), strings.Split(strings.Join(keys, " stale ")+" stale", " ")).Err())
			}
		}
		var script strings.Builder
		fmt.Fprintf(&script, "*2\r\n$4\r\nAUTH\r\n$%d\r\n%s\r\n", len(password), password)
		for _, key := range keys {
			fmt.Fprintf(&script, "*3\r\n$3\r\nSET\r\n$%d\r\n%s\r\n$4\r\nlive\r\n", len(key), key)
		}
		talk(t, ports[pool], script.String(), strings.Repeat("+OK\r\n", 1+len(keys)))
	}
	arch := map[bool]string{false: "x86", true: "arm"}[runtime.GOOS == "linux" && runtime.GOARCH == "arm64"]
	importPool := func(t *testing.T, pool string) result {
		t.Helper()
		r := c.importing(t, "--from-twemproxy", path, "--pool", pool, "--pool-arch", arch).run().ok().omits(password)
		want := testbed.Contents{}
		for _, key := range keys {
			want[key] = `string expires:false "live"`
		}
		want.Expect(t, c.Contents())
		return r
	}

	for _, pool := range hashed {
		c.run(t, pool, func(t *testing.T) {
			fill(t, pool, true)
			wantCount(t, "strays", transferred(importPool(t, pool)).Strays, int64(3*len(keys)))
		})
	}
	c.run(t, "ejecting", func(t *testing.T) {
		fill(t, "ejecting", true)
		importPool(t, "ejecting").says("auto_eject_hosts")
	})
	c.run(t, "numbered", func(t *testing.T) {
		fill(t, "numbered", true)
		importPool(t, "numbered").says("ignores redis_db")

		backends[0].Must("SWAPDB", 0, 2)
		c.importing(t, "--from-twemproxy", path, "--pool", "numbered").run().exits(1).says("--db")
		for _, backend := range backends[1:] {
			backend.Must("SWAPDB", 0, 2)
		}
		c.each("FLUSHALL")
		importPool(t, "numbered").omits("ignores redis_db")
		c.importing(t, "--from-twemproxy", path, "--pool", "ejecting").run().refuses("database-left-out", "--allow-partial")
	})
	c.run(t, "random", func(t *testing.T) {
		fill(t, "random", false)
		c.importing(t, "--from-twemproxy", path, "--pool", "random", "--move").run().exits(1).says("would be lost")
		importPool(t, "random").says("at random")

		// Each backend has another value, and the last one listed wins in every run.
		for i, backend := range backends[:3] {
			backend.Must("SET", "disputed", i)
		}
		for _, wantCopied := range []int64{1, 0} {
			r := c.importing(t, "--from-twemproxy", path, "--pool", "random", "--verify").run().ok().omits("--pool-arch")
			wantCount(t, "copied", transferred(r).Copied, wantCopied)
		}
		if got := c.Client().Get(t.Context(), "disputed").Val(); got != "2" {
			t.Errorf("the value of backend %s has won", got)
		}
		c.importing(t, "--from-twemproxy", path, "--pool", "random", "--follow").run().exits(1).says("cannot be followed")
	})
	c.run(t, "a file with another hash than the proxy's", func(t *testing.T) {
		fill(t, "md5-ketama", false)
		args := []string{"--from-twemproxy", path, "--pool", "murmur-ketama", "--pool-arch", arch}
		for _, flags := range [][]string{nil, {"--move"}, {"--cutover", "--yes"}} {
			c.importing(t, append(flags, args...)...).run().refuses("unserved-keys", "--allow-partial")
		}
		wantCount(t, "keys", c.Keys(), 0)
		counts := transferred(c.importing(t, append(args, "--allow-partial")...).run().ok())
		wantCount(t, "keys that arrived or are unserved", c.Keys()+counts.Unserved, int64(len(keys)))
	})
	c.run(t, "a stray that the plan has not seen", func(t *testing.T) {
		fill(t, "md5-ketama", true)
		g := newGate(t, backends[0], "SCAN", 2) // the first is the plan's sample
		p := c.importing(t, "--from-twemproxy", path, "--pool", "md5-ketama", g.flag).start()
		g.await(t, p)
		for i := range 50 {
			backends[0].Must("SET", fmt.Sprint("late:", i), i)
		}
		g.open()
		counts := transferred(p.wait().refuses("unserved-keys", "--allow-partial"))
		wantCount(t, "keys that arrived or are unserved", c.Keys()+counts.Unserved, int64(len(keys)+50))
	})
	c.run(t, "a write to a stray prevents a cutover", func(t *testing.T) {
		fill(t, "md5-ketama", true)
		write := sync.OnceFunc(func() {
			for _, key := range keys {
				backends[0].Set(t.Context(), key, "newer", 0)
			}
		})
		late := atCommand(t, backends[0], "CLIENT PAUSE 2", func() testbed.Verdict {
			write()
			return testbed.Pass
		})
		c.importing(t, "--from-twemproxy", path, "--pool", "md5-ketama", "--cutover", late).run().refuses("unserved-keys", "--allow-partial")
		if !takesWrites(t, backends[1]) {
			t.Error("the source is closed")
		}
	})
	c.run(t, "a move leaves stale strays, which are then the only ones of their name", func(t *testing.T) {
		fill(t, "md5-ketama", true)
		args := []string{"--from-twemproxy", path, "--pool", "md5-ketama", "--move", "--replace"}
		wantCount(t, "deleted", transferred(c.importing(t, args...).run().ok()).Deleted, int64(len(keys)))
		c.importing(t, args...).run().refuses("unserved-keys", "--allow-partial")
	})
	c.run(t, "mistake", func(t *testing.T) {
		c.importing(t, "--from-twemproxy", path).run().exits(1).says("--pool")
		broken := filepath.Join(dir, "broken.yml")
		testbed.Must(t, os.WriteFile(broken, []byte("alpha:\r\n  hash: sha1\r\n"), 0o600))
		c.importing(t, "--from-twemproxy", broken).run().exits(1).says("broken.yml: line 2")
	})
}

// talk uses a bare socket, because twemproxy hangs up on a client library's HELLO.
func talk(t *testing.T, port int, request, want string) {
	t.Helper()
	var conn net.Conn
	testbed.Eventually(t, func() (err error) {
		conn, err = new(net.Dialer).DialContext(t.Context(), "tcp", fmt.Sprint("127.0.0.1:", port))
		return err
	})
	defer conn.Close()
	testbed.Must(t, conn.SetDeadline(time.Now().Add(testbed.MaxWait)))
	_, err := io.WriteString(conn, request)
	testbed.Must(t, err)
	got := make([]byte, len(want))
	if _, err := io.ReadFull(conn, got); err != nil || string(got) != want {
		t.Fatalf("the proxy answered %.200q: %v", got, err)
	}
}
