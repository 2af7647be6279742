// Package keyfile stores a node's Ed25519 key as PKCS #8 in PEM, the form that OpenSSL uses.
package keyfile

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/support/textfile"
)

const pemType = "PRIVATE KEY"

// Public returns a key's public half.
func Public(key ed25519.PrivateKey) directory.PublicKey {
	return directory.PublicKey(key.Public().(ed25519.PublicKey))
}

// Generate writes a new key that only its owner can read. It never replaces a file.
func Generate(path string) (directory.PublicKey, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return Public(key), WriteNew(path, pem.EncodeToMemory(&pem.Block{Type: pemType, Bytes: der}), 0o600)
}

// WriteNew writes a file that does not exist yet, whole or not at all.
func WriteNew(path string, content []byte, mode fs.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s already exists; choose another name, or remove it first", path)
	} else if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// Load reads a key.
func Load(path string) (ed25519.PrivateKey, error) {
	raw, err := textfile.ReadBytes(path)
	if err != nil {
		return nil, fmt.Errorf("%w; `icdnd keygen FILE` makes a key", err)
	}
	text, _ := textfile.Decode(path, raw) // what is not text is not a key, which is said below
	if block, _ := pem.Decode([]byte(text)); block != nil && block.Type == pemType {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			return key, nil
		}
	}
	return nil, fmt.Errorf("%s is not an Ed25519 private key; `icdnd keygen FILE` makes one", path)
}
