package e2e

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func passwordFile(t *testing.T, password string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "password")
	testbed.Must(t, os.WriteFile(path, []byte(password+"\n"), 0o600))
	return path
}

// withHashes returns the passwords, and the start of each one's hash.
func withHashes(passwords ...string) []string {
	for _, password := range passwords {
		passwords = append(passwords, fmt.Sprintf("%.6x", sha256.Sum256([]byte(password))))
	}
	return passwords
}

func expectLogin(t *testing.T, user, password string, works bool, servers ...*testbed.Server) {
	t.Helper()
	for _, server := range servers {
		client := redis.NewClient(&redis.Options{Addr: server.Options().Addr, Username: user, Password: password, DisableIdentity: true, ReadTimeout: testbed.MaxWait})
		err := client.Ping(t.Context()).Err()
		testbed.Must(t, client.Close())
		if redis.HasErrorPrefix(err, "WRONGPASS") == works || works && err != nil {
			t.Fatalf("want %t for a login to %s with %q, got %v", works, server, password, err)
		}
	}
}

func TestAPasswordChangesUnderAnApplicationThoughRcmIsKilled(t *testing.T) {
	t.Parallel()
	const old, fresh = "hunter2", ` swordfish "é' \ #`
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1, Spec: testbed.Spec{Password: old, Proxied: true}})
	all, victim, file := c.Members(), c.Replicas[0], passwordFile(t, fresh)
	secrets := append(withHashes(old, fresh), "swordfish")
	add := []string{"password", "add", c.Addr(), "-a", old, "--new-password-file", file, "--trace", "--save"}
	retire := []string{"password", "retire", c.Addr(), "-a", old, "--new-password-file", file, "--trace", "--json", "--save", "--yes"}
	run := func(args ...string) result {
		t.Helper()
		defer awaitUnlocked(t, c)
		return rcm(t, args...).omits(secrets...)
	}
	writer := c.StartWriter()
	// An open connection would hide a password that no longer works.
	logInAgain := func() {
		writer.Pause()
		for _, master := range c.Masters {
			master.Must("CLIENT", "KILL", "TYPE", "normal")
		}
		writer.Resume()
		writer.AwaitSteps()
	}

	for _, at := range []nthCommand{{"ACL SETUSER", 1}, {"CONFIG REWRITE", 1}, {"CONFIG SET masterauth", 1}, {"CONFIG REWRITE", 2}} {
		run(retire...).exits(1).says("rcm password add")
		rcmUntil(t, c, victim, at, killBefore, add...).exits(-1).omits(secrets...)
		logInAgain()
	}
	run("password", "add", c.Addr(), "--password-file", file, "--new-password-file", file, "--save").ok().says("works on 4 nodes, and is saved on 4")
	run("password", "retire", c.Addr(), "-a", old).exits(1).says("not the latest")
	victim.Restart()
	expectLogin(t, "", old, true, all...)
	expectLogin(t, "", fresh, true, all...)
	writer.Verify()

	c.UsePassword(fresh)
	for _, master := range c.Masters {
		master.Must("FLUSHALL")
	}
	writer = c.StartWriter()
	for _, at := range []nthCommand{{"ACL SETUSER", 1}, {"CONFIG SET requirepass", 1}, {"CONFIG REWRITE", 1}} {
		rcmUntil(t, c, victim, at, killBefore, retire...).exits(-1).omits(secrets...)
		logInAgain()
	}
	run("password", "retire", c.Addr(), "--password-file", file, "--save", "--yes").ok().says("only the new password on 4 nodes")
	victim.Restart()
	c.Replicas[1].Must("CLIENT", "KILL", "TYPE", "master")
	writer.Verify()
	testbed.Settle(t, all...)
	expectLogin(t, "", old, false, all...)
	for _, server := range all {
		result{t: t, stdout: configFile(t, server)}.omits(withHashes(old)...)
	}
}

func TestPasswordsInEveryKindOfSetup(t *testing.T) {
	t.Parallel()
	const old, fresh = "hunter2", "swordfish"
	aclFile := filepath.Join(t.TempDir(), "users.acl")
	testbed.Must(t, os.WriteFile(aclFile, []byte("user default on >"+old+" ~* &* +@all\n"), 0o600))
	script := fmt.Sprintf("#!/bin/sh\neval exec %q $(sed 's/^/--/' \"$1\")\n", testbed.Binary(t))
	filed := testbed.Start(t, testbed.Spec{Password: old})
	withACLFile := testbed.Start(t, testbed.Spec{Password: old, Config: []string{"aclfile " + aclFile}})
	fileless := testbed.Start(t, testbed.Spec{Password: old, Binary: writeProgram(t, "fileless", []byte(script))})
	all := []*testbed.Server{filed, withACLFile, fileless}
	c, file := testbed.Form(t, all, nil, nil), passwordFile(t, fresh)
	setUser(t, all, "admin", ">letmein", "~*", "&*", "+@all")
	setUser(t, all, "app", ">"+old, "+ping")
	setUser(t, all, "repl", ">"+old, "+ping", "+psync", "+replconf")
	setUser(t, all, "open", "nopass")
	admin := func(args ...string) result {
		t.Helper()
		defer awaitUnlocked(t, c)
		return rcm(t, slices.Concat(args, []string{c.Addr(), "--user", "admin", "-a", "letmein"})...).omits(withHashes(old, fresh, "letmein")...)
	}
	change := func(verb, user string) result {
		t.Helper()
		return admin("password", verb, "--for", user, "--new-password-file", file, "--save", "--yes")
	}

	admin("password", "add").exits(2).says("--new-password-file")
	admin("password", "retire", "--for", "app").exits(2).says("--new-password-file")
	typed := func(second string) result {
		t.Helper()
		term := atTerminal(t, "password", "add", c.Addr(), "-a", old, "--dry-run")
		return term.expect("New password: ").press(fresh + keyEnter).expect("again: ").press(second + keyEnter).wait()
	}
	typed("mistyped").exits(2).says("same password twice")
	atTerminal(t, "password", "add", c.Addr(), "-a", old).expect("New password: ").press(fresh + " " + keyEnter).
		expect("again: ").press(fresh + " " + keyEnter).wait().exits(2).says("ends with a space")
	typed(fresh).ok().says("on 3 of 3 nodes", "cannot be saved")
	change("add", "").exits(2)
	change("add", "nobody").exits(1).says("no such user")
	change("add", "open").exits(1).says("lock out")

	filed.Must("ACL", "SETUSER", "app", ">"+fresh)
	r := check(t, c.Addr(), "-a", old)
	r.omits(withHashes(old, fresh)...)
	expectEqual(t, r.finds("warning users-differ", filed).Details, []string{"user app has other passwords on " + filed.Addr()})
	change("add", "app").ok().says("on 2 of 3 nodes", "no config file on "+fileless.Addr(), "will not survive a restart").omits("replication")
	change("retire", "app").ok()
	check(t, c.Addr(), "-a", old).lacks("users-differ")
	expectSetting(t, "masterauth", old, all...)

	filed.Must("CONFIG", "SET", "masteruser", "repl")
	change("add", "default").ok()
	c.UsePassword(fresh)
	change("retire", "default").ok()
	expectSetting(t, "masterauth", old, filed)
	change("add", "repl").ok().says("(masterauth) on 1 node")
	for _, server := range []*testbed.Server{filed, withACLFile} {
		server.Restart()
		expectSetting(t, "masterauth", fresh, server)
		for _, user := range []string{"default", "app"} {
			expectLogin(t, user, fresh, true, server)
			expectLogin(t, user, old, false, server)
		}
	}

	testbed.Must(t, os.RemoveAll(filepath.Dir(aclFile)))
	change("retire", "repl").exits(1).says("not saved on "+withACLFile.Addr(), "will not survive a restart")
	expectLogin(t, "repl", old, false, all...)
	fileless.Kill()
	rcm(t, "password", "add", c.Addr(), "-a", fresh, "--new-password-file", passwordFile(t, old)).exits(1).says(fileless.Addr(), "nothing was changed")
	expectLogin(t, "", old, false, filed)
}
