"""The faces of a part as a user sees them, and their choice by place or kind."""
