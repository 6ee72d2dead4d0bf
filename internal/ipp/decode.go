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

// decode reads a response (RFC 8010 §3.1) and returns its printer groups.
//
// goipp recurses into collections without a limit, keeps all that it is sent,
// and gives up at one bad value. So the framing is walked here, and goipp gets
// only the wanted values, one at a time. None of them is a collection.
func decode(in *bufio.Reader) ([]attributes, error) {
	var header [8]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return nil, err
	}
	if major := header[0]; major != 1 && major != 2 {
		return nil, errors.New("it has no IPP version")
	}
	if status := binary.BigEndian.Uint16(header[2:]); status >= firstFailure {
		return nil, ippStatus(status)
	}

	var printers []attributes
	var printer attributes // nil in other groups
	var name string        // of the attribute that further values belong to
	var f field
	depth := 0
	for {
		if err := f.read(in); err != nil {
			return nil, err
		}
		if depth == 0 && len(f.name) > 0 {
			name = string(f.name)
		}
		switch {
		case f.tag == goipp.TagZero:
			return nil, errors.New("it has a tag of zero")
		case f.tag.IsDelimiter() && depth > 0:
			return nil, errors.New("a collection is left open")
		case f.tag == goipp.TagEnd:
			return slices.DeleteFunc(printers, func(p attributes) bool { return len(p) == 0 }), nil
		case f.tag == goipp.TagPrinterGroup:
			printer, name = attributes{}, ""
			printers = append(printers, printer)
		case f.tag.IsDelimiter():
			printer = nil
		case f.tag == goipp.TagBeginCollection:
			depth++
		case f.tag == goipp.TagEndCollection:
			depth = max(0, depth-1)
		case depth == 0 && printer != nil:
			printer.add(name, &f)
		}
		if depth > maxDepth {
			return nil, fmt.Errorf("collections are nested more than %d deep", maxDepth)
		}
		if len(printers) > maxPrinters {
			return nil, fmt.Errorf("it lists more than %d printers", maxPrinters)
		}
	}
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

// add keeps f's value, if it is wanted and well formed.
func (a attributes) add(name string, f *field) {
	if f.tag == goipp.TagExtension || len(a[name]) == maxValues || !slices.Contains(wanted, name) {
		return
	}
	message := []byte{2, 0, 0, 0, 0, 0, 0, 1, byte(goipp.TagPrinterGroup), byte(f.tag), 0, 1, 'v'}
	message = binary.BigEndian.AppendUint16(message, uint16(len(f.value)))
	message = append(append(message, f.value...), byte(goipp.TagEnd))
	var m goipp.Message
	if m.DecodeBytes(message) == nil {
		a[name] = append(a[name], m.Printer[0].Values[0].V)
	}
}
