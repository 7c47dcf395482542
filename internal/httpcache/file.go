package httpcache

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"hash/crc32"
	"io"
	"net/http"
	"net/textproto"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// An object's file is, in this order:
//
//	the magic, whose last byte is the format's version
//	the body in blocks, each followed by its sum
//	a record of the object, then its sum and its length
//
// A sum is the CRC32C of the file's nonce, the offset of the bytes in the body, and the bytes. So a
// block cannot pass for one of another file or place. A file without a sound end is never used.
const (
	magic     = "refrain-object\n\x01"
	blockSize = 16 << 10
	sumSize   = 4
	maxRecord = 4 * maxHead
)

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	errDamaged = errors.New("a stored object is damaged")
	errNewer   = errors.New("a stored object is of a later format")
)

func (r ref) path(dir string) string {
	name := hex.EncodeToString(be.AppendUint64(r.name[:], r.nonce))
	return filepath.Join(dir, name[:2], name)
}

func parseRef(file string) (r ref, ok bool) {
	raw, err := hex.DecodeString(file)
	if err != nil || len(raw) != len(r.name)+8 {
		return r, false
	}
	r.nonce = be.Uint64(raw[copy(r.name[:], raw):])
	return r, true
}

func (r ref) sum(offset int64, data []byte) uint32 {
	var seed [16]byte
	be.PutUint64(seed[:], r.nonce)
	be.PutUint64(seed[8:], uint64(offset))
	return crc32.Update(crc32.Checksum(seed[:], castagnoli), castagnoli, data)
}

// placeOf returns where in the file the block at an offset starts, or where a body of that length ends.
func placeOf(offset int64) int64 {
	return int64(len(magic)) + offset + (offset+blockSize-1)/blockSize*sumSize
}

// A record is an object as JSON, but with its fields as on the wire, since they need not be UTF-8.
type record struct {
	Name      []byte `json:"name"`
	Server    string `json:"server"`
	URL       string `json:"url"`
	Status    int    `json:"status"`
	Fields    []byte `json:"fields"`
	Size      int64  `json:"size"`
	Variant   uint64 `json:"variant"`
	Born      int64  `json:"born_ms"`
	Lifetime  int64  `json:"lifetime_ms"`
	Anonymous bool   `json:"anonymous,omitempty"`
}

func (o *object) encode() []byte {
	var fields bytes.Buffer
	_ = o.Header.Write(&fields) // to memory
	text, _ := json.Marshal(record{o.Name[:], o.Server, o.URL, o.Status, fields.Bytes(), o.Size, o.Variant, o.Born.UnixMilli(), o.Lifetime.Milliseconds(), o.Anonymous})
	return text
}

func decodeObject(text []byte) (*object, error) {
	var r record
	if json.Unmarshal(text, &r) != nil || len(r.Name) != len(object{}.Name) || r.Size < 0 || r.Size > 1<<60 || r.Status < 200 || r.Status > 999 {
		return nil, errDamaged
	}
	fields, err := textproto.NewReader(readerOf(append(r.Fields, crlf...))).ReadMIMEHeader()
	if err != nil {
		return nil, errDamaged
	}
	o := &object{
		Name: [16]byte(r.Name), Server: r.Server, URL: r.URL, Status: r.Status, Header: storedFields(http.Header(fields)),
		Size: r.Size, Variant: r.Variant, Born: time.UnixMilli(r.Born), Lifetime: time.Duration(r.Lifetime) * time.Millisecond,
		Anonymous: r.Anonymous,
	}
	if !statesLifetime(o.Header) { // the first release of the cache guessed one
		o.Lifetime = 0
	}
	return o, nil
}

// A file is an object's, open.
type file struct {
	*os.File
	ref
	size int64 // of the body
}

func createFile(dir string, r ref) (*file, error) {
	path := r.path(dir)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	_, err = f.WriteString(magic)
	return &file{File: f, ref: r}, err
}

// appendBody takes whole blocks, but for the last time.
func (f *file) appendBody(data []byte) error {
	start := placeOf(f.size)
	blocks := make([]byte, 0, placeOf(f.size+int64(len(data)))-start)
	for block := range slices.Chunk(data, blockSize) {
		blocks = be.AppendUint32(append(blocks, block...), f.sum(f.size, block))
		f.size += int64(len(block))
	}
	_, err := f.WriteAt(blocks, start)
	return err
}

// writeObject ends the file, in place of any end that it had.
func (f *file) writeObject(o *object) error {
	text := o.encode()
	end := be.AppendUint32(be.AppendUint32(text, f.sum(-1, text)), uint32(len(text)))
	if _, err := f.WriteAt(end, placeOf(o.Size)); err != nil {
		return err
	}
	return f.Truncate(placeOf(o.Size) + int64(len(end)))
}

func openFile(dir string, r ref, flag int) (*file, *object, error) {
	opened, err := os.OpenFile(r.path(dir), flag, 0)
	if err != nil {
		return nil, nil, err
	}
	f := &file{File: opened, ref: r}
	o, err := f.readObject()
	if err != nil {
		f.close()
		return nil, nil, err
	}
	f.size = o.Size
	return f, o, nil
}

func (f *file) close() { _ = f.Close() } // all that was written is checked when it is read

// fill reads all of dst.
func (f *file) fill(dst []byte, at int64) error {
	_, err := f.ReadAt(dst, max(at, 0))
	if at < 0 || errors.Is(err, io.EOF) {
		return errDamaged
	}
	return err
}

func (f *file) readObject() (*object, error) {
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	var start [len(magic)]byte
	var end [2 * sumSize]byte
	if err := cmp.Or(f.fill(start[:], 0), f.fill(end[:], info.Size()-int64(len(end)))); err != nil {
		return nil, err
	}
	version := len(magic) - 1
	if string(start[:version]) == magic[:version] && start[version] > magic[version] {
		return nil, errNewer
	}
	length := int64(be.Uint32(end[sumSize:]))
	if string(start[:]) != magic || length > maxRecord {
		return nil, errDamaged
	}
	text, at := make([]byte, length), info.Size()-int64(len(end))-length
	if err := f.fill(text, at); err != nil {
		return nil, err
	}
	o, err := decodeObject(text)
	if err != nil || f.sum(-1, text) != be.Uint32(end[:]) || o.Name != f.name || placeOf(o.Size) != at {
		return nil, errDamaged
	}
	return o, nil
}

// read returns n bytes of the body, once the sums of their blocks are found right. They are in scratch, if that has room.
func (f *file) read(scratch []byte, offset int64, n int) ([]byte, error) {
	first := offset / blockSize * blockSize
	last := min((offset+int64(n)+blockSize-1)/blockSize*blockSize, f.size)
	raw := slices.Grow(scratch[:0], int(placeOf(last)-placeOf(first)))[:placeOf(last)-placeOf(first)]
	if err := f.fill(raw, placeOf(first)); err != nil {
		return nil, err
	}
	body := raw[:0]
	for block := range slices.Chunk(raw, blockSize+sumSize) {
		data := block[:len(block)-sumSize]
		if f.sum(first+int64(len(body)), data) != be.Uint32(block[len(data):]) {
			return nil, errDamaged
		}
		body = append(body, data...)
	}
	return body[offset-first:][:n], nil
}
