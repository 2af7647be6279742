package config

import (
	"errors"
	"fmt"

	"github.com/icdn-go/icdn/internal/web/front/certs"
)

// loadCertificates reads tls_cert and tls_key, and then the list of certificates.
func (c *Config) loadCertificates() error {
	hasSingle := c.TLSCert != "" || c.TLSKey != ""
	hasAny := hasSingle || len(c.Certificates) > 0
	switch {
	case hasSingle && (c.HTTPS == "" || c.TLSCert == "" || c.TLSKey == ""):
		return c.Errorf("https", "https, tls_cert and tls_key go together")
	case hasAny && c.HTTPS == "":
		return c.Errorf("certificates", "needs `https`, the address to use them at")
	case !hasAny && c.HTTPS != "":
		return c.Errorf("https", "needs `certificates`, or `tls_cert` and `tls_key`")
	}
	var problems []error
	if hasSingle {
		problems = append(problems, c.loadPair(certs.Files{Cert: c.TLSCert, Key: c.TLSKey}, "tls_cert", "tls_key"))
	}
	for i, files := range c.Certificates {
		entry := fmt.Sprintf("certificates[%d]", i)
		if files.Cert == "" || files.Key == "" {
			problems = append(problems, c.Errorf(entry, "needs both `cert` and `key`"))
			continue
		}
		problems = append(problems, c.loadPair(files, entry+".cert", entry+".key"))
	}
	return errors.Join(problems...)
}

// loadPair adds to KeyPairs. An error is reported at the setting that names the faulty file.
func (c *Config) loadPair(files certs.Files, certSetting, keySetting string) error {
	pair, err := certs.Load(certs.Files{Cert: c.path(files.Cert), Key: c.path(files.Key)})
	if _, inKey := errors.AsType[certs.KeyError](err); inKey {
		return c.Errorf(keySetting, "%w", err)
	}
	if err != nil {
		return c.Errorf(certSetting, "%w", err)
	}
	c.KeyPairs = append(c.KeyPairs, pair)
	return nil
}
