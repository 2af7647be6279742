package ndn_test

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/ndn"
)

// readCapture returns the NDN frames in a classic pcap file.
func readCapture(t *testing.T, path string) (frames [][]byte) {
	file, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	var order binary.ByteOrder = binary.LittleEndian
	if file[0] == 0xa1 {
		order = binary.BigEndian
	}
	linkHeader := map[uint32]int{1: 14, 113: 16}[order.Uint32(file[20:])]
	for rest := file[24:]; len(rest) > 0; {
		end := 16 + int(order.Uint32(rest[8:]))
		frame, protocol := rest[16+linkHeader:end], byte(0)
		switch binary.BigEndian.Uint16(rest[16+linkHeader-2:]) {
		case 0x0800:
			frame, protocol = frame[frame[0]&15*4:], frame[9]
		case 0x86dd:
			frame, protocol = frame[40:], frame[6]
		}
		switch protocol {
		case 6:
			frame = frame[frame[12]>>4*4:]
		case 17:
			frame = frame[8:]
		}
		frames, rest = append(frames, frame), rest[end:]
	}
	return frames
}

func describe(wire []byte) string {
	var frame ndn.Frame
	var interest ndn.Interest
	var data ndn.Data
	switch err := frame.Decode(wire); {
	case err != nil:
		return "rejected"
	case frame.Payload == nil:
		return "idle"
	case frame.FragCount > 1:
		return fmt.Sprintf("fragment %d/%d %d", frame.FragIndex, frame.FragCount, frame.Sequence)
	case data.Decode(frame.Payload) == nil:
		return fmt.Sprintf("Data %s mark=%d", data.Name, frame.CongestionMark)
	case interest.Decode(frame.Payload) != nil:
		return "rejected"
	case frame.Nack:
		return fmt.Sprintf("Nack %s %s", frame.NackReason, interest.Name)
	}
	return fmt.Sprintf("Interest %s hops=%d token=%x", interest.Name, interest.HopLimit, frame.PitToken)
}

// The captures are ndn-tools' test traces. They are GPL-licensed, so they are not in this repository.
func TestCaptures(t *testing.T) {
	folder := os.Getenv("ICDN_SAMPLES")
	if folder == "" {
		t.Skip("set ICDN_SAMPLES to a folder whose packets/ holds the pcap files of ndn-tools' tests")
	}
	const ping = " /ndn/edu/arizona/ping/"
	for file, want := range map[string][]string{
		"packet03": {"Interest /I hops=214", "Interest /params-sha256=41/7=B/C/252=D/256=E/65535=E/sha256digest=ee357c57", "Data / "},
		"nameuri":  {"Data /.../..../...../.A/%00%01%02"},
		"ndnlpv2": {
			"rejected", "rejected", "fragment 0/2 12732154106453800448", "fragment 1/2 12732154106453800449",
			"Nack Congestion /A", "Nack Duplicate", "Nack NoRoute", "Nack None", "Nack None",
			"Interest /A hops=0 token=d0d1d2d3d4d5d6d7", "Data / mark=1", "idle",
		},
		"nack":           {"Interest /producer/nack/no-route", "Nack NoRoute /producer/nack/no-route"},
		"linux-sll-udp4": {"Interest" + ping + "31044", "Data" + ping + "31044"},
		"linux-sll-tcp4": {"Interest" + ping + "8202", "Data" + ping + "8202"},
		"linux-sll-udp6": {"Interest" + ping + "18", "Data" + ping + "18", "rejected"},
	} {
		frames := readCapture(t, filepath.Join(folder, "packets", file+".pcap"))
		if len(frames) != len(want) {
			t.Fatalf("%s has %d frames, want %d", file, len(frames), len(want))
		}
		for i, frame := range frames {
			if got := describe(frame); !strings.HasPrefix(got, want[i]) {
				t.Errorf("%s frame %d: got %q, want %q", file, i+1, got, want[i])
			}
		}
	}
}
