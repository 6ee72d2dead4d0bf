package ipp

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/OpenPrinting/goipp"
)

const (
	maxPrinters  = 10000
	maxValues    = 4096 // of one attribute; the rest are ignored
	maxDepth     = 32   // of collections
	firstFailure = 0x0100
)

// decode reads a response (RFC 8010 §3.1) and adds its printer groups to list.
//
// goipp recurses into collections without a limit, keeps all that it is sent,
// and gives up at one bad value. So the framing is walked here, and goipp gets
// only the wanted values, one at a time. None of them is a collection.
func decode(in *bufio.Reader, list *printerList) error {
	var header [8]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return err
	}
	if major := header[0]; major != 1 && major != 2 {
		return errors.New("it has no IPP version")
	}
	if status := binary.BigEndian.Uint16(header[2:]); status >= firstFailure {
		return ippStatus(status)
	}

	var printer attributes // nil in other groups
	var name string        // of the attribute that further values belong to
	var f field
	depth := 0
	for {
		if err := f.read(in); err != nil {
			return err
		}
		if depth == 0 && len(f.name) > 0 {
			name = string(f.name)
		}
		switch {
		case f.tag == goipp.TagZero:
			return errors.New("it has a tag of zero")
		case f.tag.IsDelimiter() && depth > 0:
			return errors.New("a collection is left open")
		case f.tag == goipp.TagEnd:
			list.printers = slices.DeleteFunc(list.printers, func(p attributes) bool { return len(p) == 0 })
			return nil
		case f.tag == goipp.TagPrinterGroup:
			printer, name = list.next(), ""
		case f.tag.IsDelimiter():
			printer = nil
		case f.tag == goipp.TagBeginCollection:
			depth++
		case f.tag == goipp.TagEndCollection:
			depth = max(0, depth-1)
		case depth == 0 && printer != nil:
			list.bytes += printer.add(name, &f)
		}
		if depth > maxDepth {
			return fmt.Errorf("collections are nested more than %d deep", maxDepth)
		}
		if list.seen > maxPrinters {
			return fmt.Errorf("it lists more than %d printers", maxPrinters)
		}
	}
}

// A printerList collects the printer groups of a reply, as far as there is room.
type printerList struct {
	room          Room
	printers      []attributes
	seen, omitted int
	bytes         int
	bytesBefore   int // the last printer
}

// next returns where the next group goes, or nil. A queue that is not shared
// takes no room from it.
func (l *printerList) next() attributes {
	l.seen++
	if last := len(l.printers) - 1; last > 0 && l.omitted == 0 && !l.printers[last].shared() {
		l.printers, l.bytes = l.printers[:last], l.bytesBefore
	}
	if l.room.Queues > 0 && len(l.printers) >= l.room.Queues || l.room.Bytes > 0 && l.bytes >= l.room.Bytes {
		l.omitted++
		return nil
	}
	l.printers, l.bytesBefore = append(l.printers, attributes{}), l.bytes
	return l.printers[len(l.printers)-1]
}

// field is a delimiter, or one value with the attribute's name if it is the first.
type field struct {
	tag         goipp.Tag
	name, value []byte
}

// read reuses f's buffers.
func (f *field) read(in *bufio.Reader) error {
	tag, err := in.ReadByte()
	f.tag, f.name, f.value = goipp.Tag(tag), f.name[:0], f.value[:0]
	if err != nil || f.tag.IsDelimiter() {
		return err
	}
	f.name, err = readCounted(in, f.name)
	if err != nil {
		return err
	}
	f.value, err = readCounted(in, f.value)
	return err
}

func readCounted(in *bufio.Reader, buf []byte) ([]byte, error) {
	buf = slices.Grow(buf, 2)[:2]
	if _, err := io.ReadFull(in, buf); err != nil {
		return nil, err
	}
	n := int(binary.BigEndian.Uint16(buf))
	buf = slices.Grow(buf[:0], n)[:n]
	_, err := io.ReadFull(in, buf)
	return buf, err
}

// add keeps f's value, if it is wanted and well formed, and returns its size.
func (a attributes) add(name string, f *field) int {
	if f.tag == goipp.TagExtension || len(a[name]) == maxValues || !slices.Contains(wanted, name) {
		return 0
	}
	message := []byte{2, 0, 0, 0, 0, 0, 0, 1, byte(goipp.TagPrinterGroup), byte(f.tag), 0, 1, 'v'}
	message = binary.BigEndian.AppendUint16(message, uint16(len(f.value)))
	message = append(append(message, f.value...), byte(goipp.TagEnd))
	var m goipp.Message
	if m.DecodeBytes(message) != nil {
		return 0
	}
	a[name] = append(a[name], m.Printer[0].Values[0].V)
	return len(f.value)
}
