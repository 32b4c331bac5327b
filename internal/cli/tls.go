package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/textfile"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const maxPEMFile = 4 << 20

// tlsFlags have redis-cli's names.
type tlsFlags struct {
	prefix              string
	enabled             bool
	serverName          string
	caFile, caDir       string
	certFile, keyFile   string
	insecure, chainOnly bool
	fromProfile         bool
}

func (f *tlsFlags) register(flags *pflag.FlagSet, prefix string) {
	f.prefix = prefix
	flags.BoolVar(&f.enabled, prefix+"tls", false, "connect with TLS")
	flags.StringVar(&f.serverName, prefix+"sni", "", "certificate `NAME` of nodes that announce none")
	flags.StringVar(&f.caFile, prefix+"cacert", "", "trust the authorities in `FILE`, not the system's")
	flags.StringVar(&f.caDir, prefix+"cacertdir", "", "trust the authorities in `DIR`, not the system's")
	flags.StringVar(&f.certFile, prefix+"cert", "", "client certificate `FILE`")
	flags.StringVar(&f.keyFile, prefix+"key", "", "`FILE` with the client certificate's key")
	flags.BoolVar(&f.chainOnly, prefix+"tls-chain-only", false, "accept any name from the authorities of --"+prefix+"cacert")
	flags.BoolVar(&f.insecure, prefix+"insecure", false, "accept any certificate")
}

// inherit takes from a profile what no flag says. A certificate goes with its key, and
// the two ways to name authorities replace each other.
func (f *tlsFlags) inherit(saved savedProfile, given func(flag string) bool) {
	if !saved.TLS || given("tls") && !f.enabled {
		return
	}
	f.enabled, f.fromProfile = true, true
	if !given("sni") {
		f.serverName = saved.ServerName
	}
	if !given("cacert") && !given("cacertdir") {
		f.caFile, f.caDir = saved.CAFile, saved.CADir
	}
	if !given("cert") {
		f.certFile, f.keyFile = saved.CertFile, cmp.Or(f.keyFile, saved.KeyFile)
	}
	if !given("tls-chain-only") {
		f.chainOnly = saved.ChainOnly
	}
	if !given("insecure") {
		f.insecure = saved.Insecure && (!given("tls-chain-only") || !f.chainOnly)
	}
}

// offHint says how to turn TLS off where it was turned on.
func (f *tlsFlags) offHint() string {
	switch {
	case f.fromProfile:
		return "turn TLS off in the profile, or add --" + f.prefix + "tls=false"
	case f.enabled:
		return "leave out --" + f.prefix + "tls"
	}
	return "write the address without rediss:// or ssl=True"
}

// config returns nil if TLS is off.
func (f *tlsFlags) config(ctx context.Context, target endpoints, lenient bool) (*tls.Config, error) {
	if !f.enabled && !target.tls {
		if !lenient && *f != (tlsFlags{prefix: f.prefix}) {
			return nil, usagef("certificate flags need --%stls, or a rediss:// address", f.prefix)
		}
		return nil, nil
	}
	roots, err := f.roots(ctx)
	if err != nil {
		return nil, err
	}
	config := &tls.Config{ServerName: cmp.Or(f.serverName, target.serverName), RootCAs: roots, MinVersion: tls.VersionTLS12}
	if f.certFile == "" && f.keyFile != "" {
		return nil, usagef("--%[1]skey needs --%[1]scert", f.prefix)
	}
	if f.certFile != "" {
		certificate, err := f.keyPair(ctx)
		if err != nil {
			return nil, usagef("--%[1]scert and --%[1]skey: %[2]w", f.prefix, err)
		}
		config.Certificates = []tls.Certificate{certificate}
	}
	chainOnly := f.chainOnly || lenient && !f.fromProfile // a profile checks certificates alike in both spellings
	config.InsecureSkipVerify = f.insecure || chainOnly
	if chainOnly && !f.insecure {
		config.VerifyConnection = func(state tls.ConnectionState) error {
			if err := verifyChain(state.PeerCertificates, roots); err != nil || roots != nil {
				return err
			}
			// Anyone can get a certificate from the system's authorities, so there the chain proves nothing.
			return verifyName(state, config.ServerName, target.addresses)
		}
	}
	return config, nil
}

func (f *tlsFlags) keyPair(ctx context.Context) (tls.Certificate, error) {
	certificate, err := textfile.Read(ctx, f.certFile, maxPEMFile)
	key := certificate
	if err == nil && f.keyFile != "" {
		key, err = textfile.Read(ctx, f.keyFile, maxPEMFile)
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
func (f *tlsFlags) roots(ctx context.Context) (*x509.CertPool, error) {
	if f.caFile == "" && f.caDir == "" {
		return nil, nil
	}
	roots := x509.NewCertPool()
	if f.caFile != "" {
		text, err := textfile.Read(ctx, f.caFile, maxPEMFile)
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
			path := filepath.Join(f.caDir, entry.Name())
			if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() { // a pipe would block
				continue
			}
			text, err := textfile.Read(ctx, path, maxPEMFile)
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
			found = err == nil && roots.AppendCertsFromPEM(text) || found
		}
		if !found {
			return nil, usagef("--%scacertdir: %s holds no PEM certificate in a file of up to %s", f.prefix, f.caDir, phrase.Bytes(maxPEMFile))
		}
	}
	return roots, nil
}
