package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestTLSMutual(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	client, outsider := authority.Issue(), testbed.NewAuthority(t).Issue()
	s := testbed.StartSeveral(t, 4, testbed.Spec{TLS: authority.Issue("127.0.0.1")})
	trust := []string{"--tls", "--cacert", authority.File}
	flags := slices.Concat(trust, []string{"--cert", client.File, "--key", client.KeyFile})
	check := func(flags ...string) result { return rcm(t, append([]string{"check", s[0].Addr()}, flags...)...) }

	check().exits(1).says("it is a TLS port", "add --tls")
	check("--tls").exits(1).says("unknown authority", "--cacert")
	check(trust...).exits(1).says("wants a client certificate", "--cert")
	check(append(trust, "--cert", outsider.File, "--key", outsider.KeyFile)...).exits(1).says("none that it trusts")

	c := createdBy(t, s[:3], append(testbed.Addrs(s[:3]...), flags...)...)
	rcm(t, append(flags, "--cluster", "add-node", s[3].Addr(), c.Addr(), "--cluster-slave")...).ok()
	expectKeysToMove(t, c, "rediss://"+c.Addr(), "--cacertdir", filepath.Dir(authority.File), "--cert", client.File, "--key", client.KeyFile)
	rcm(t, append([]string{"backup", c.Addr(), t.TempDir()}, flags...)...).ok()
}

func TestTLSCertificatesThatNameNoNode(t *testing.T) {
	t.Parallel()
	authority, other := testbed.NewAuthority(t), testbed.NewAuthority(t)
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Spec: testbed.Spec{TLS: authority.Issue("shared.test"), Config: []string{"tls-auth-clients no"}}})
	check := func(flags ...string) result { return rcm(t, append([]string{"check", c.Addr(), "--tls"}, flags...)...) }

	check("--cacert", authority.File).exits(1).says("--tls-chain-only")
	check("--cacert", authority.File, "--sni", "shared.test").ok()
	check("--cacert", other.File, "--tls-chain-only").exits(1).says("unknown authority")
	check("--insecure").ok()
	expectKeysToMove(t, c, c.Addr(), "--tls", "--cacert", authority.File, "--tls-chain-only")

	rcm(t, "--tls", "--cacert", authority.File, "--cluster", "check", c.Addr()).ok()
	rcm(t, "--tls", "--cacert", other.File, "--cluster", "check", c.Addr()).exits(1).says("unknown authority")
}

func TestTLSVerifiesEachNodesAnnouncedHostname(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "announced host names", testbed.Version(t).AtLeast(7, 0))
	authority := testbed.NewAuthority(t)
	var s []*testbed.Server
	for _, name := range []string{"a.test", "b.test"} {
		s = append(s, testbed.Start(t, testbed.Spec{TLS: authority.Issue(name), Config: []string{"tls-auth-clients no", "cluster-announce-hostname " + name}}))
	}
	c := testbed.Form(t, s, nil, nil)
	awaitName := func(want string) {
		testbed.Eventually(t, func() error {
			if got := s[0].View().Member(s[1].ID).Hostname; got != want {
				return fmt.Errorf("%s is known as %q", s[1], got)
			}
			return nil
		})
	}
	connection := []string{"rediss://" + onHost("a.test", s[0]), "--address-map", "a.test=127.0.0.1", "--cacert", authority.File}
	awaitName("b.test")
	expectKeysToMove(t, c, connection...)

	s[1].Must("CONFIG", "SET", "cluster-announce-hostname", "c.test")
	awaitName("c.test")
	rcm(t, append([]string{"check"}, connection...)...).exits(1).says("valid for b.test, not c.test")
}

// Nodes speak TLS to each other if they have tls-cluster, however rcm reaches them.
func TestTLSBesideAPlainPort(t *testing.T) {
	t.Parallel()
	for _, tlsCluster := range []bool{true, false} {
		t.Run(fmt.Sprint("tls-cluster=", tlsCluster), func(t *testing.T) {
			t.Parallel()
			authority := testbed.NewAuthority(t)
			certificate := authority.Issue("127.0.0.1")
			var s []*testbed.Server
			var otherPorts []string
			for range 3 {
				port := testbed.Port(t)
				spec := testbed.Spec{Config: certificate.Config(port)}
				if tlsCluster {
					spec = testbed.Spec{TLS: certificate, Config: []string{"port " + strconv.Itoa(port)}}
				}
				s, otherPorts = append(s, testbed.Start(t, spec)), append(otherPorts, "127.0.0.1:"+strconv.Itoa(port))
			}
			withTLS := []string{"--tls", "--cacert", authority.File, "--cert", certificate.File, "--key", certificate.KeyFile}
			if tlsCluster {
				c := createdBy(t, s, otherPorts...)
				expectKeysToMove(t, c, otherPorts[0])
				expectKeysToMove(t, c, append(withTLS, c.Addr())...)
				return
			}
			c := testbed.Form(t, s, nil, nil)
			expectKeysToMove(t, c, c.Addr())
			testbed.Needs(t, "gossip about TLS ports without tls-cluster", testbed.Version(t).AtLeast(7, 2))
			expectKeysToMove(t, c, append(withTLS, otherPorts[0])...)
		})
	}
}

func TestTLSWithTheSystemsAuthoritiesChecksTheName(t *testing.T) {
	t.Parallel()
	public := testbed.NewAuthority(t)
	spec := func(name string) testbed.Spec {
		return testbed.Spec{TLS: public.Issue(name), Password: "hunter2", Config: []string{"tls-auth-clients no"}}
	}
	named, shared := testbed.Start(t, spec("127.0.0.1")), testbed.Start(t, spec("shared.test"))
	testbed.Form(t, []*testbed.Server{named, shared}, nil, nil)
	run := func(args ...string) result {
		t.Helper()
		return command(t, append(args, "--tls", "-a", "hunter2", "--address-map", "shared.test=127.0.0.1")...).env("SSL_CERT_FILE=" + public.File).run()
	}

	// One certificate names its node, and the other the address given.
	run("--cluster", "check", onHost("shared.test", shared)).ok()
	run("--cluster", "call", shared.Addr(), "PING", "--sni", "shared.test").ok()
	run("--cluster", "check", shared.Addr(), "--cacert", public.File).ok()

	run("--cluster", "check", shared.Addr()).exits(1).says("certificate", "--sni")
	run("--cluster", "check", named.Addr()).exits(1).says("certificate")
	run("check", shared.Addr(), "--tls-chain-only").exits(1).says("certificate", "--cacert")
	run("import", named.Addr(), "--cacert", public.File, "--tls-chain-only", "--from", "rediss://:hunter2@"+shared.Addr(), "--from-tls-chain-only").exits(1).says("certificate")
}
