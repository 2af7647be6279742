package certs

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
)

// maxFileSize bounds a file with a chain or a key.
const maxFileSize = 1 << 20

// Files names the PEM files of a certificate chain and of its private key. They may be the same file.
type Files struct {
	Cert string `yaml:"cert"`
	Key  string `yaml:"key"`
}

// Pair is a certificate and its key, as they were read.
type Pair struct {
	files       Files
	certificate *tls.Certificate
	digests     digests
}

// digests tell whether the two files have changed. Times and sizes do not, when links are swapped.
type digests [2][sha256.Size]byte

// KeyError is a problem with the key's file, as opposed to the certificate's.
type KeyError struct{ error }

func (e KeyError) Unwrap() error { return e.error }

// Load reads and checks a pair. An error names the file and the cause.
func Load(files Files) (Pair, error) { return Pair{files: files}.reload() }

// reload returns the pair that the files hold now, which is p itself if they have not changed.
func (p Pair) reload() (Pair, error) {
	chain, err := readFile(p.files.Cert)
	if err != nil {
		return p, err
	}
	key, err := readFile(p.files.Key)
	if err != nil {
		return p, KeyError{err}
	}
	now := digests{sha256.Sum256(chain), sha256.Sum256(key)}
	if now == p.digests {
		return p, nil
	}
	if err := checkChain(chain); err != nil {
		return p, fmt.Errorf("%s: %w", p.files.Cert, err)
	}
	certificate, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return p, KeyError{fmt.Errorf("%s is no key for %s: %w", p.files.Key, p.files.Cert, err)}
	}
	return Pair{p.files, &certificate, now}, nil
}

func readFile(path string) ([]byte, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file", path)
	case info.Size() > maxFileSize:
		return nil, fmt.Errorf("%s has over %d bytes", path, maxFileSize)
	}
	return os.ReadFile(path)
}

// checkChain finds the faults that are the certificate file's alone, such as being half written.
func checkChain(text []byte) error {
	found := false
	block, rest := pem.Decode(text)
	for ; block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" || found {
			continue
		}
		if _, err := x509.ParseCertificate(block.Bytes); err != nil {
			return err
		}
		found = true
	}
	switch {
	case !found:
		return errors.New("it has no certificate in PEM format")
	case bytes.Contains(rest, []byte("-----BEGIN")):
		return errors.New("it ends in the middle of a PEM block")
	}
	return nil
}
