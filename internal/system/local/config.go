package local

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"

	"github.com/sdproxy/sdproxy/config"
)

// Config carries a parsed configuration in JSON, field by field.
type Config struct{ *config.Config }

// UnmarshalJSON reads what the default encoding writes. The default decoding
// cannot: it wants text for values, such as a set of services, that the parser
// has already expanded.
func (c *Config) UnmarshalJSON(data []byte) error {
	c.Config = new(config.Config)
	return decode(data, reflect.ValueOf(c.Config).Elem())
}

func decode(data []byte, into reflect.Value) error {
	switch {
	case into.Kind() == reflect.Struct && bytes.HasPrefix(data, []byte("{")):
		return decodeStruct(data, into)
	case into.Kind() == reflect.Slice && bytes.HasPrefix(data, []byte("[")):
		return decodeSlice(data, into)
	}
	return json.Unmarshal(data, into.Addr().Interface())
}

func decodeStruct(data []byte, into reflect.Value) error {
	var members map[string]json.RawMessage
	if err := json.Unmarshal(data, &members); err != nil {
		return err
	}
	for _, field := range reflect.VisibleFields(into.Type()) {
		member, present := members[field.Name]
		if !present || !field.IsExported() {
			continue
		}
		if err := decode(member, into.FieldByIndex(field.Index)); err != nil {
			return fmt.Errorf("%s: %w", field.Name, err)
		}
	}
	return nil
}

func decodeSlice(data []byte, into reflect.Value) error {
	var elements []json.RawMessage
	if err := json.Unmarshal(data, &elements); err != nil {
		return err
	}
	into.Set(reflect.MakeSlice(into.Type(), len(elements), len(elements)))
	for i, element := range elements {
		if err := decode(element, into.Index(i)); err != nil {
			return err
		}
	}
	return nil
}
