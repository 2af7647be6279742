package links

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
)

const (
	// ndnPrefix is what an NDN contender routes to the far end.
	ndnPrefix   = "/bench"
	filesPrefix = ndnPrefix + "/files"
	consumerLog = "consumer.log"
	producerLog = "producer.log"
)

// consumer is a program that writes the content of a name to its output, and a summary to its log.
type consumer struct {
	program   string
	arguments []string
	// segments and resent find those counts in the summary.
	segments, resent *regexp.Regexp
}

func measureNdnget(ctx context.Context, t *trial) (Figure, error) {
	return measureConsumer(ctx, t, consumer{
		program:  "ndnget",
		segments: regexp.MustCompile(`Segments received: (\d+)`),
		resent:   regexp.MustCompile(`Retransmitted segments: (\d+)`),
	})
}

func measureGet(ctx context.Context, t *trial) (Figure, error) {
	return measureConsumer(ctx, t, consumer{
		program: t.Icdnd, arguments: []string{"get"},
		segments: regexp.MustCompile(`(\d+) segments`),
		resent:   regexp.MustCompile(`(\d+) asked for again`),
	})
}

// measureConsumer times a consumer from its start to its exit, which includes version discovery.
func measureConsumer(ctx context.Context, t *trial, c consumer) (Figure, error) {
	files, err := startProducer(ctx, t)
	if err != nil {
		return Figure{}, err
	}
	fetch := func(ctx context.Context, into *receiver) error {
		name := fmt.Sprintf("%s/%d", filesPrefix, into.number)
		cmd := t.near.command(ctx, c.program, append(c.arguments, name)...)
		cmd.Stdout = into
		return t.near.run(cmd, consumerLog)
	}
	publishAndFetch := func(ctx context.Context, into *receiver) error {
		if err := publish(files, into.object); err != nil {
			return err
		}
		return fetch(ctx, into)
	}
	large := t.objects.fresh(t.Size)
	if err := publish(files, large); err != nil {
		return Figure{}, err
	}
	if err := t.warmUp(ctx, publishAndFetch); err != nil {
		return Figure{}, err
	}
	figure, err := t.rateOf(ctx, fetch, large)
	if err != nil {
		return Figure{}, err
	}
	summary, err := os.ReadFile(t.near.path(consumerLog))
	if err != nil {
		return Figure{}, err
	}
	// A consumer that was cut off has printed no summary.
	if percent, ok := c.resentPercent(summary); ok {
		figure.Details = map[string]float64{detailResent: percent}
	}
	return figure, nil
}

// resentPercent returns the part of the consumer's Interests that were repetitions, if its summary says.
func (c consumer) resentPercent(summary []byte) (percent float64, ok bool) {
	segmentsMatch := c.segments.FindSubmatch(summary)
	resentMatch := c.resent.FindSubmatch(summary)
	if segmentsMatch == nil || resentMatch == nil {
		return 0, false
	}
	// The patterns match only digits.
	segments, _ := strconv.ParseFloat(string(segmentsMatch[1]), 64)
	resent, _ := strconv.ParseFloat(string(resentMatch[1]), 64)
	return 100 * resent / (segments + resent), segments > 0
}

// startProducer runs `icdnd serve` at the far end, for every contender alike, and returns its folder.
func startProducer(ctx context.Context, t *trial) (string, error) {
	files := t.far.path("files")
	if err := os.Mkdir(files, 0o755); err != nil {
		return "", err
	}
	// The files are large, so they go even if the logs are kept.
	t.onClose(func() { _ = os.RemoveAll(files) })
	if err := t.startServer(t.far, t.far.command(ctx, t.Icdnd, "serve", filesPrefix, files), producerLog); err != nil {
		return "", err
	}
	return files, waitFor(ctx, "the producer to register", func(context.Context) error {
		log, err := os.ReadFile(t.far.path(producerLog))
		if err == nil && !bytes.Contains(log, []byte("serving")) {
			return errors.New("it has not said that it is serving")
		}
		return err
	})
}

func publish(folder string, what object) error {
	file, err := os.Create(filepath.Join(folder, strconv.FormatInt(what.number, 10)))
	if err != nil {
		return err
	}
	_, err = io.Copy(file, what.reader())
	return errors.Join(err, file.Close())
}
