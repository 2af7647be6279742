package experiment

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ulikunitz/xz"

	"github.com/icdn-go/icdn/internal/support/textfile"
)

// idColumns are the headers under which a trace's objects are looked for, the best first.
var idColumns = []string{"object", "object_id", "content", "content_id", "url", "path", "key", "name", "id"}

// spreadsheetError is a first cell such as #N/A, which starts a row and not a comment.
var spreadsheetError = regexp.MustCompile(`(?m)^#(N/A|[A-Z/0]+[!?])`)

// headerWithin is how many lines of title may stand above a header.
const headerWithin = 10

func loadTrace(path string) ([]int, error) {
	raw, err := textfile.ReadBytes(path)
	if err != nil {
		return nil, err
	}
	return parseTrace(path, raw)
}

// parseTrace returns the requests with their objects numbered from 0 in order of appearance. A trace,
// which may be compressed, is big-endian 32-bit IDs, or text with one request a line.
func parseTrace(name string, raw []byte) (requests []int, err error) {
	var compressed io.Reader
	if bytes.HasPrefix(raw, []byte("\xfd7zXZ\x00")) {
		compressed, err = xz.NewReader(bytes.NewReader(raw))
	} else if bytes.HasPrefix(raw, []byte("\x1f\x8b")) {
		compressed, err = gzip.NewReader(bytes.NewReader(raw))
	}
	if compressed != nil && err == nil {
		raw, err = textfile.ReadAll(name, compressed)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: cannot decompress: %w", name, err)
	}
	var ids []string
	text, err := textfile.Decode(name, raw)
	if err == nil {
		ids, err = textIDs(name, text)
	} else if len(raw)%4 == 0 && bytes.Contains(raw, []byte{0}) {
		for id := range slices.Chunk(raw, 4) {
			ids, err = append(ids, strconv.FormatUint(uint64(binary.BigEndian.Uint32(id)), 10)), nil
		}
	}
	if err == nil && len(ids) == 0 {
		err = fmt.Errorf("%s:1: the trace holds no request", name)
	}
	numbers := map[string]int{}
	for _, id := range ids {
		if _, seen := numbers[id]; !seen {
			numbers[id] = len(numbers)
		}
		requests = append(requests, numbers[id])
	}
	return requests, err
}

// findHeader returns the line of the header, its separator and the column of the objects. Without a
// header the line is -1.
func findHeader(lines []string) (line int, separator rune, column int) {
	tidy := strings.NewReplacer(`"`, "", " ", "_", "-", "_")
	for line, text := range lines[:min(len(lines), headerWithin)] {
		for _, separator := range ",;\t| " {
			for _, want := range idColumns {
				titles := strings.Split(strings.ToLower(text), string(separator))
				if separator == ' ' {
					titles = strings.Fields(strings.ToLower(text))
				}
				for column, title := range titles {
					if tidy.Replace(strings.TrimSpace(title)) == want && !strings.HasPrefix(text, "#") {
						return line, separator, column
					}
				}
			}
		}
	}
	return -1, ',', 0
}

func textIDs(name, text string) (ids []string, err error) {
	lines := strings.SplitAfter(text, "\n")
	header, separator, column := findHeader(lines)
	reader := csv.NewReader(strings.NewReader(spreadsheetError.ReplaceAllString(strings.Join(lines[header+1:], ""), "$1")))
	reader.Comma, reader.Comment, reader.FieldsPerRecord, reader.LazyQuotes, reader.TrimLeadingSpace = separator, '#', -1, true, separator != '\t'
	for {
		fields, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return ids, nil
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		line, _ := reader.FieldPos(0)
		switch id := strings.TrimSpace(fields[min(column, len(fields)-1)]); {
		case strings.TrimSpace(strings.Join(fields, "")) == "":
		case header < 0 && (len(fields) > 1 || strings.ContainsAny(id, ";\t| ")):
			return nil, fmt.Errorf("%s:%d: several columns need a header that names the objects' one: %s", name, line, strings.Join(idColumns, ", "))
		case column >= len(fields) || id == "":
			return nil, fmt.Errorf("%s:%d: column %d, the object, is empty", name, header+1+line, column+1)
		default:
			ids = append(ids, id)
		}
	}
}
