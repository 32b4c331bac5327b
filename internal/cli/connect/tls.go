package connect

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/textfile"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const maxPEMFile = 4 << 20

// combineTLS takes from the URLs and the profile what no flag says.
func (l *Login) combineTLS(lenient bool) error {
	saved := l.target.Saved
	inherits := saved.TLS && (l.TLS || !l.given("tls"))
	if inherits {
		l.inheritTLS(saved)
	}
	switch l.TLS = l.TLS || l.target.TLS; {
	case l.TLS:
		l.ServerName = cmp.Or(l.ServerName, l.target.serverName)
		l.ChainOnly = l.ChainOnly || lenient && !inherits // a profile always checks certificates the same way
	case hasCertificateSettings(l.Profile) && !lenient:
		return usage.Errorf("certificate flags need --%stls, or a rediss:// address", l.prefix)
	default:
		l.ServerName, l.CAFile, l.CADir, l.CertFile, l.KeyFile, l.ChainOnly, l.Insecure = "", "", "", "", "", false, false
	}
	return nil
}

func hasCertificateSettings(p profile.Profile) bool {
	return p.ServerName+p.CAFile+p.CADir+p.CertFile+p.KeyFile != "" || p.ChainOnly || p.Insecure
}

// inheritTLS keeps a certificate with its key. The two ways to name authorities replace each other.
func (l *Login) inheritTLS(saved Saved) {
	l.TLS = true
	if !l.given("sni") {
		l.ServerName = saved.ServerName
	}
	if !l.given("cacert") && !l.given("cacertdir") {
		l.CAFile, l.CADir = saved.CAFile, saved.CADir
	}
	if !l.given("cert") {
		l.CertFile, l.KeyFile = saved.CertFile, cmp.Or(l.KeyFile, saved.KeyFile)
	}
	if !l.given("tls-chain-only") {
		l.ChainOnly = saved.ChainOnly
	}
	if !l.given("insecure") {
		l.Insecure = saved.Insecure && (!l.given("tls-chain-only") || !l.ChainOnly)
	}
}

func (l *Login) tlsConfig(ctx context.Context) (*tls.Config, error) {
	if !l.TLS {
		return nil, nil
	}
	roots, err := l.roots(ctx)
	if err != nil {
		return nil, err
	}
	config := &tls.Config{ServerName: l.ServerName, RootCAs: roots, MinVersion: tls.VersionTLS12}
	if l.CertFile == "" && l.KeyFile != "" {
		return nil, usage.Errorf("--%[1]skey needs --%[1]scert", l.prefix)
	}
	if l.CertFile != "" {
		certificate, err := l.keyPair(ctx)
		if err != nil {
			return nil, usage.Errorf("--%[1]scert and --%[1]skey: %[2]w", l.prefix, err)
		}
		config.Certificates = []tls.Certificate{certificate}
	}
	config.InsecureSkipVerify = l.Insecure || l.ChainOnly
	if l.ChainOnly && !l.Insecure {
		config.VerifyConnection = func(state tls.ConnectionState) error {
			if err := verifyChain(state.PeerCertificates, roots); err != nil || roots != nil {
				return err
			}
			// Anyone can get a certificate from the system's authorities, so there the chain proves nothing.
			return verifyName(state, config.ServerName, l.target.Addresses)
		}
	}
	return config, nil
}

func (l *Login) keyPair(ctx context.Context) (tls.Certificate, error) {
	certificate, err := textfile.Read(ctx, l.CertFile, maxPEMFile)
	key := certificate
	if err == nil && l.KeyFile != "" {
		key, err = textfile.Read(ctx, l.KeyFile, maxPEMFile)
	}
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(certificate, key)
}

func verifyChain(chain []*x509.Certificate, roots *x509.CertPool) error {
	intermediates := x509.NewCertPool()
	for _, certificate := range chain[1:] {
		intermediates.AddCert(certificate)
	}
	_, err := chain[0].Verify(x509.VerifyOptions{Roots: roots, Intermediates: intermediates})
	return err
}

// verifyName accepts a certificate for the node, or for a name that the user has given.
func verifyName(state tls.ConnectionState, sni string, given []cluster.Address) error {
	leaf := state.PeerCertificates[0]
	if leaf.VerifyHostname(sni) == nil || slices.ContainsFunc(given, func(a cluster.Address) bool { return leaf.VerifyHostname(a.Host) == nil }) {
		return nil
	}
	return leaf.VerifyHostname(state.ServerName)
}

// roots returns nil for the system's authorities.
func (l *Login) roots(ctx context.Context) (*x509.CertPool, error) {
	if l.CAFile == "" && l.CADir == "" {
		return nil, nil
	}
	roots := x509.NewCertPool()
	if l.CAFile != "" {
		text, err := textfile.Read(ctx, l.CAFile, maxPEMFile)
		if err != nil {
			return nil, usage.Errorf("--%scacert: %w", l.prefix, err)
		}
		if !roots.AppendCertsFromPEM(text) {
			return nil, usage.Errorf("--%scacert: %s holds no PEM certificate", l.prefix, l.CAFile)
		}
	}
	if l.CADir != "" {
		entries, err := os.ReadDir(l.CADir)
		if err != nil {
			return nil, usage.Errorf("--%scacertdir: %w", l.prefix, err)
		}
		found, cause := false, ""
		for _, entry := range entries {
			path := filepath.Join(l.CADir, entry.Name())
			if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() { // a pipe would block
				continue
			}
			raw, err := textfile.ReadRaw(ctx, path, maxPEMFile)
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			} else if err != nil {
				continue
			}
			// Such a directory holds other files too, so one that is not text is no error by itself.
			text, err := textfile.Decode(raw)
			if err != nil {
				cause = fmt.Sprintf("; %s: %v", entry.Name(), err)
			}
			found = roots.AppendCertsFromPEM(text) || found
		}
		if !found {
			return nil, usage.Errorf("--%scacertdir: %s holds no PEM certificate in a file of up to %s%s", l.prefix, l.CADir, phrase.Bytes(maxPEMFile), cause)
		}
	}
	return roots, nil
}
