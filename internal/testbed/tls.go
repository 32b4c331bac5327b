package testbed

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

// Certificate is a certificate and its key, in memory and as PEM files.
type Certificate struct {
	File, KeyFile string

	t         testing.TB
	pair      tls.Certificate
	authority *Certificate
}

// NewAuthority returns a certificate that issues others. It skips the test on a
// server without TLS.
func NewAuthority(t testing.TB) *Certificate {
	t.Helper()
	Needs(t, "TLS", Version(t).AtLeast(6, 0))
	authority := &Certificate{t: t}
	authority.sign(authority, &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign})
	return authority
}

// Issue returns a certificate for servers and clients with the given host names
// and IP addresses, which may be none.
func (c *Certificate) Issue(names ...string) *Certificate {
	template := &x509.Certificate{KeyUsage: x509.KeyUsageDigitalSignature}
	for _, name := range names {
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	issued := &Certificate{t: c.t}
	c.sign(issued, template)
	return issued
}

// sign fills in issued, which may be c itself.
func (c *Certificate) sign(issued *Certificate, template *x509.Certificate) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(c.t, err)
	template.Subject = pkix.Name{CommonName: rand.Text()}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	issued.authority, issued.pair = c, tls.Certificate{PrivateKey: key, Leaf: template}
	signed, err := x509.CreateCertificate(rand.Reader, template, c.pair.Leaf, key.Public(), c.pair.PrivateKey)
	Must(c.t, err)
	keyBytes, err := x509.MarshalPKCS8PrivateKey(key)
	Must(c.t, err)

	dir := c.t.TempDir()
	issued.File, issued.KeyFile = filepath.Join(dir, "certificate.pem"), filepath.Join(dir, "key.pem")
	Must(c.t, os.WriteFile(issued.File, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}), 0o600))
	Must(c.t, os.WriteFile(issued.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyBytes}), 0o600))
	issued.pair, err = tls.LoadX509KeyPair(issued.File, issued.KeyFile)
	Must(c.t, err)
}

// Config returns the lines that make a server listen for TLS on a port. It then
// demands a client certificate, unless told "tls-auth-clients no".
func (c *Certificate) Config(port int) []string {
	return []string{
		"tls-port " + strconv.Itoa(port),
		"tls-cert-file " + strconv.Quote(c.File),
		"tls-key-file " + strconv.Quote(c.KeyFile),
		"tls-ca-cert-file " + strconv.Quote(c.authority.File),
	}
}

func (c *Certificate) clientConfig() *tls.Config {
	if c == nil {
		return nil
	}
	return &tls.Config{Certificates: []tls.Certificate{c.pair}, InsecureSkipVerify: true} //nolint:gosec // the test started this server
}
