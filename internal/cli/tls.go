package cli

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"os"
	"path/filepath"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/textfile"
)

// tlsFlags have redis-cli's names.
type tlsFlags struct {
	prefix              string
	enabled             bool
	serverName          string
	caFile, caDir       string
	certFile, keyFile   string
	insecure, chainOnly bool
}

func (f *tlsFlags) register(flags *pflag.FlagSet, prefix string) {
	f.prefix = prefix
	flags.BoolVar(&f.enabled, prefix+"tls", false, "connect with TLS")
	flags.StringVar(&f.serverName, prefix+"sni", "", "certificate `NAME` of nodes that announce none")
	flags.StringVar(&f.caFile, prefix+"cacert", "", "trust the authorities in `FILE`, not the system's")
	flags.StringVar(&f.caDir, prefix+"cacertdir", "", "trust the authorities in `DIR`, not the system's")
	flags.StringVar(&f.certFile, prefix+"cert", "", "client certificate `FILE`")
	flags.StringVar(&f.keyFile, prefix+"key", "", "`FILE` with the client certificate's key")
	flags.BoolVar(&f.chainOnly, prefix+"tls-chain-only", false, "accept a trusted certificate whatever it names")
	flags.BoolVar(&f.insecure, prefix+"insecure", false, "accept any certificate")
}

// config returns nil if TLS is off.
func (f *tlsFlags) config(byURL, lenient bool) (*tls.Config, error) {
	if !f.enabled && !byURL {
		if !lenient && *f != (tlsFlags{prefix: f.prefix}) {
			return nil, usagef("certificate flags need --%stls, or a rediss:// address", f.prefix)
		}
		return nil, nil
	}
	roots, err := f.roots()
	if err != nil {
		return nil, err
	}
	config := &tls.Config{ServerName: f.serverName, RootCAs: roots, MinVersion: tls.VersionTLS12}
	if f.certFile == "" && f.keyFile != "" {
		return nil, usagef("--%[1]skey needs --%[1]scert", f.prefix)
	}
	if f.certFile != "" {
		certificate, err := tls.LoadX509KeyPair(f.certFile, cmp.Or(f.keyFile, f.certFile))
		if err != nil {
			return nil, usagef("--%[1]scert and --%[1]skey: %[2]w", f.prefix, err)
		}
		config.Certificates = []tls.Certificate{certificate}
	}
	chainOnly := f.chainOnly || lenient
	config.InsecureSkipVerify = f.insecure || chainOnly
	if chainOnly && !f.insecure {
		config.VerifyConnection = func(state tls.ConnectionState) error { return verifyChain(state.PeerCertificates, roots) }
	}
	return config, nil
}

func verifyChain(chain []*x509.Certificate, roots *x509.CertPool) error {
	intermediates := x509.NewCertPool()
	for _, certificate := range chain[1:] {
		intermediates.AddCert(certificate)
	}
	_, err := chain[0].Verify(x509.VerifyOptions{Roots: roots, Intermediates: intermediates})
	return err
}

// roots returns nil for the system's authorities.
func (f *tlsFlags) roots() (*x509.CertPool, error) {
	if f.caFile == "" && f.caDir == "" {
		return nil, nil
	}
	roots := x509.NewCertPool()
	if f.caFile != "" {
		text, err := textfile.Read(f.caFile)
		if err != nil {
			return nil, usagef("--%scacert: %w", f.prefix, err)
		}
		if !roots.AppendCertsFromPEM(text) {
			return nil, usagef("--%scacert: %s holds no PEM certificate", f.prefix, f.caFile)
		}
	}
	if f.caDir != "" {
		entries, err := os.ReadDir(f.caDir)
		if err != nil {
			return nil, usagef("--%scacertdir: %w", f.prefix, err)
		}
		found := false
		for _, entry := range entries {
			text, err := textfile.Read(filepath.Join(f.caDir, entry.Name()))
			found = err == nil && roots.AppendCertsFromPEM(text) || found
		}
		if !found {
			return nil, usagef("--%scacertdir: %s holds no PEM certificate", f.prefix, f.caDir)
		}
	}
	return roots, nil
}
