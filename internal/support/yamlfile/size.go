package yamlfile

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// Size is a number of bytes, written as 1048576, 1MiB, 1 MB or 1m. KB, MB and GB, with or without
// the B, are powers of 1,000; KiB, MiB and GiB are powers of 1,024.
type Size int64

// UnmarshalText parses a size.
func (s *Size) UnmarshalText(text []byte) error {
	n, err := humanize.ParseBytes(string(text))
	// humanize skips commas, which would read the decimal 1,5GB as 15 GB.
	if err != nil || n > 1<<50 || strings.Contains(string(text), ",") {
		return fmt.Errorf("%q is not a size such as 256MiB or 1.5GB", text)
	}
	*s = Size(n)
	return nil
}

// MarshalText writes the size exactly.
func (s Size) MarshalText() ([]byte, error) { return strconv.AppendInt(nil, int64(s), 10), nil }

func (s Size) String() string { return humanize.IBytes(uint64(s)) }
