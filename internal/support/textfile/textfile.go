// Package textfile reads text as editors and spreadsheets save it.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

// maxSize bounds the files that are read whole.
const maxSize = 256 << 20

// ReadBytes returns a file as it is.
func ReadBytes(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return ReadAll(path, file)
}

// ReadAll reads to the end, within the bound. The name is for messages.
func ReadAll(name string, source io.Reader) ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(source, maxSize+1))
	if len(raw) > maxSize {
		return nil, fmt.Errorf("%s: larger than %d MiB", name, maxSize>>20)
	}
	return raw, err
}

// Decode turns UTF-8 or UTF-16, with or without a byte-order mark and with any line ends, into
// UTF-8 with LF. The name is for messages.
func Decode(name string, raw []byte) (string, error) {
	if len(raw) >= 2 {
		little := bytes.HasPrefix(raw, []byte{0xff, 0xfe}) || raw[0] != 0 && raw[1] == 0
		big := bytes.HasPrefix(raw, []byte{0xfe, 0xff}) || raw[0] == 0 && raw[1] != 0
		if little || big {
			var err error
			if raw, err = unicode.UTF16(unicode.Endianness(little), unicode.UseBOM).NewDecoder().Bytes(raw); err != nil {
				return "", fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimPrefix(string(raw), "\ufeff"))
	number := 0
	for line := range strings.Lines(text) {
		if number++; !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("%s:%d: the text is not UTF-8 or UTF-16; save the file as UTF-8", name, number)
		}
	}
	return strings.TrimSuffix(text, "\x1a"), nil
}
